/** Makes a key-list out of the pool: for a new machine, a stale home and a damaged one alike. */
import { displayAddress } from '../../stores/address.js';
import type { StoreSpec } from '../../stores/store.js';
import { keyListKey, tokenChain } from '../codec/keys.js';
import type { Label } from '../codec/label.js';
import { encodeValue } from '../codec/values.js';
import { isKind, ScarfsError } from '../errors.js';
import type { Home } from '../home/home.js';
import type { Secret } from '../home/key-file.js';
import { isForeignRecoveryKey, type KeyFileContent, keyFileContentOf } from '../home/key-file.js';
import type { Job } from '../job.js';
import { Database } from '../keylist/database.js';
import { KeyList } from '../keylist/keylist.js';
import { ANYWHERE } from '../keylist/queues.js';
import type { Environment } from '../pool/environment.js';
import type { Holder } from '../pool/holder.js';
import { ignoreStoreError } from '../pool/holder.js';
import { windowsToValue } from '../stripes/draws.js';
import type { World } from '../world.js';
import { readBlob } from './blob.js';
import { type Discovery, discover, type Party } from './discovery.js';
import { type Head, headTrail, newestFirst, readHead } from './head.js';
import { type Anchor, anchorTrail, masterKeyFrom, readAnchor, recipientOf } from './identity.js';
import { encodeCut } from './publisher.js';
import { type FoundPin, search, type Trail } from './trail.js';

/** Each costs a run of the KDF, at a price that an untrusted label sets. */
const MAX_PARTIES = 3;
const COMMIT_EVERY_BYTES = 8 * 1024 * 1024;

export interface RebuildRequest extends Job {
  /** With its id, a store keeps this address even if it does not answer now. */
  readonly stores: readonly (StoreSpec & { id?: string })[];
  /** The keys that the user's secret may stand for under this label. */
  secretKeys(label: Label): Promise<Buffer[]>;
  /** Only to say what is wrong with it. */
  readonly secret?: Secret;
  readonly acceptOlder?: boolean;
  /** Refuses a head that would be a step back. */
  isWanted?(head: Head): boolean;
}

export interface Rebuilt {
  readonly keyFile: KeyFileContent;
  readonly files: number;
  readonly missingStores: string[];
  readonly warnings: string[];
}

async function recordsByKeeper(party: Party, trail: Trail): Promise<Map<Holder, FoundPin[]>> {
  const found = new Map<Holder, FoundPin[]>();
  for (let round = 0; round < 3; round++) {
    const keepers = (await party.keepers()).filter((holder) => !found.has(holder));
    const searches = keepers.map((holder) =>
      search(holder, trail, party.unitSizeBytes).then(
        (pins) =>
          found.set(
            holder,
            pins.filter(({ level, record }) => level === 0 && record),
          ),
        ignoreStoreError,
      ),
    );
    await Promise.all(searches);
  }
  return found;
}

/** The records of a trail on every keeper that answers. */
export async function recordsOn(party: Party, trail: Trail): Promise<FoundPin[]> {
  return [...(await recordsByKeeper(party, trail)).values()].flat();
}

/** Why each store that was given and is not of this party is of no use. */
function problemsOutside(party: Party, { parties, problems }: Discovery): string[] {
  const strangers = parties.filter((other) => other !== party).flatMap(({ stores }) => stores);
  return [...problems, ...strangers.map(({ name }) => `${name}: its label is that of another volume`)];
}

function inBrackets(problems: readonly string[]): string {
  return problems.length > 0 ? ` (${problems.join('; ')})` : '';
}

/** `split` holds too few shares of a master key. */
function shortageOf(party: Party, discovery: Discovery, split: ReadonlyMap<Holder, Anchor>): ScarfsError {
  const problems = problemsOutside(party, discovery);
  const nameById = new Map<string, string>();
  let usable = 0;
  for (const { id, name, holders } of party.stores) {
    const shares = holders.filter((holder) => split.has(holder)).length;
    if (shares === 0) problems.push(`${name}: it gives no share of the master key, so it is damaged or out of date`);
    else if (nameById.has(id)) problems.push(`${name}: it is the same store as ${nameById.get(id)}`);
    else {
      nameById.set(id, name);
      usable += shares;
    }
  }
  const needed = [...split.values()][0]?.threshold;
  return new ScarfsError(
    'offline',
    `This volume needs ${needed} stores, and only ${usable} of these can be used${inBrackets(problems)}. Give more of its stores.`,
  );
}

async function findMasterKeys(
  discovery: Discovery,
  request: RebuildRequest,
): Promise<{ party: Party; masterKeys: Buffer[] }> {
  const { parties } = discovery;
  const unusable = inBrackets(discovery.problems);
  if (parties.length === 0) throw new ScarfsError('offline', `None of these stores holds a volume${unusable}.`);
  let shortage: ScarfsError | undefined;
  for (const party of parties.slice(0, MAX_PARTIES)) {
    for (const secretKey of await request.secretKeys(party.label)) {
      const splits = new Map<string, [Holder, Anchor][]>();
      for (const [holder, pins] of await recordsByKeeper(party, anchorTrail(recipientOf(secretKey)))) {
        for (const { record } of pins) {
          const anchor = record && readAnchor(record);
          if (anchor) splits.set(anchor.stamp, [...(splits.get(anchor.stamp) ?? []), [holder, anchor]]);
        }
      }
      const anchorLists = [...splits.values()].map((split) => split.map(([, anchor]) => anchor));
      const keys = await Promise.all(anchorLists.map((anchors) => masterKeyFrom(anchors, secretKey)));
      const masterKeys = keys.filter((key) => key !== null);
      if (masterKeys.length > 0) return { party, masterKeys };
      const [most] = [...splits.values()].sort((a, b) => b.length - a.length);
      if (most) shortage ??= shortageOf(party, discovery, new Map(most));
    }
  }
  if (shortage) throw shortage;
  const what = request.secret && isForeignRecoveryKey(request.secret) ? 'recovery key' : 'passphrase';
  throw new ScarfsError('wrong-passphrase', `Wrong ${what}: it opens no volume in these stores${unusable}.`);
}

async function findHeads(party: Party, masterKeys: readonly Buffer[]): Promise<{ head: Head; masterKey: Buffer }[]> {
  const heads = new Map<string, { head: Head; masterKey: Buffer }>();
  for (const masterKey of masterKeys) {
    for (const { number, record } of await recordsOn(party, headTrail(masterKey))) {
      const head = record && readHead(number, record);
      if (head) heads.set(`${head.term}/${head.cut.run}/${number}`, { head, masterKey });
    }
  }
  return [...heads.values()].sort((a, b) => newestFirst(a.head, b.head));
}

async function load(keyList: KeyList, party: Party, { cut }: Head, { onProgress, signal }: Job): Promise<void> {
  const total = cut.segments.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0);
  const replicaTokens: Buffer[] = [];
  let [done, committed] = [0, 0];
  let rest: Buffer = Buffer.alloc(0);
  for (const segment of cut.segments) {
    for await (const bytes of readBlob(party, segment, (seed) =>
      replicaTokens.push(...tokenChain(seed, segment.links)),
    )) {
      signal?.throwIfAborted();
      rest = keyList.replay(Buffer.concat([rest, bytes]), 'The replica');
      done += bytes.length;
      onProgress?.({ task: 'Reading the key-list', done, total, unit: 'bytes' });
      if (done - committed < COMMIT_EVERY_BYTES) continue;
      keyList.database.commit();
      committed = done;
    }
  }
  if (keyList.replay(Buffer.concat([rest, cut.tail]), 'The replica').length > 0) {
    throw new ScarfsError('damaged', 'The replica is damaged: it ends inside a row.');
  }
  keyList.load();
  keyList.counters.cut = Math.max(keyList.counters.cut, cut.number + 1);
  // Nothing records where the replica's own stripes are, so the next cut replaces them all.
  for (const token of replicaTokens)
    keyList.garbage.add({ holder: ANYWHERE, token, cut: keyList.counters.cut, dueMs: 0 });
}

function settle(keyList: KeyList, party: Party, head: Head, all: readonly Head[], request: RebuildRequest): Rebuilt {
  const { state, stores } = keyList;
  const { cut, term, generation, writer } = head;
  const warnings: string[] = [];
  const known = [...request.stores.flatMap(({ id, ...entry }) => (id ? [{ id, entry }] : [])), ...party.stores];
  for (const { id, entry } of known) {
    const recorded = stores.get(id);
    const { address, credentials = recorded?.credentials } = entry;
    if (recorded) stores.set(id, { ...recorded, address, credentials });
  }
  for (const { id, name } of party.stores)
    if (!stores.get(id)) warnings.push(`${name} is no longer part of this volume.`);
  state.set('cut', { encoded: encodeCut(cut), identity: keyList.settings.require('identity') });
  // A newer head that was passed over must not count as news next time.
  state.set(
    'runs',
    all.filter((one) => newestFirst(one, head) <= 0).map((one) => [one.cut.run, one.cut.number]),
  );
  state.set('confirmed', { term, cut: cut.number, generation, writer });
  const windows = all.filter((one) => newestFirst(one, head) <= 0).flatMap((one) => one.windows);
  state.set('draws', { next: cut.floor, windows: encodeValue(windowsToValue(windows)).toString('base64') });
  state.set('checkpointDue', true);
  keyList.flush();
  keyList.database.commit();
  const missing = stores.names().filter((id) => !party.stores.some((store) => store.id === id));
  return {
    keyFile: keyFileContentOf(keyList),
    files: keyList.counters.files,
    missingStores: missing.map((id) => stores.require(id).address),
    warnings,
  };
}

/** Leaves the key-list, closed, at the home's draft path. Writes nothing to the stores. */
export function rebuild(home: Home, request: RebuildRequest, environment: Environment, world: World): Promise<Rebuilt> {
  return discover(request.stores, environment, world, async (discovery) => {
    const { party, masterKeys } = await findMasterKeys(discovery, request);
    const problems = problemsOutside(party, discovery);
    const tried = new Set<string>();
    let failure = new ScarfsError(
      'unreadable',
      `These stores hold no readable state of the volume${inBrackets(problems)}. Give more of its stores.`,
    );
    // A writer that is still at work may replace the replica while it is read, so look again after a failure.
    for (let attempt = 0; attempt < 16; attempt++) {
      const found = await findHeads(party, masterKeys);
      const next = found
        .slice(0, request.acceptOlder ? undefined : 1)
        .find(({ head }) => !tried.has(`${head.cut.run}/${head.cut.number}`));
      if (!next || request.isWanted?.(next.head) === false) break;
      tried.add(`${next.head.cut.run}/${next.head.cut.number}`);
      home.dropDraft();
      const database = new Database(home.draftPath, keyListKey(next.masterKey), 'create');
      try {
        const keyList = new KeyList(database);
        await load(keyList, party, next.head, request);
        const rebuilt = settle(
          keyList,
          party,
          next.head,
          found.map(({ head }) => head),
          request,
        );
        const warnings = [...problems.map((problem) => `${problem}.`), ...rebuilt.warnings];
        if (next !== found[0]) warnings.push('The newest state could not be read. This is an older one.');
        return { ...rebuilt, warnings, missingStores: rebuilt.missingStores.map(displayAddress) };
      } catch (error) {
        if (!isKind(error, 'unreadable')) throw error;
        const advice =
          'Give more of its stores or, if some were put back to an older state, recover with --accept-older.';
        failure = new ScarfsError(
          'unreadable',
          `The newest state of the volume cannot be read${inBrackets(problems)}. ${error.message} ${advice}`,
        );
      } finally {
        database.close();
      }
    }
    throw failure;
  }).catch((error: unknown) => {
    home.dropDraft();
    throw error;
  });
}
