import { keyListKey } from '../../codec/keys.js';
import { isKind, ScarfsError } from '../../errors.js';
import type { Home } from '../../home/home.js';
import { type KeyFileContent, keyFileContentOf } from '../../home/key-file.js';
import type { Job } from '../../job.js';
import { Database } from '../../keylist/database.js';
import { KeyList, suspectAll } from '../../keylist/keylist.js';
import type { Environment } from '../../pool/environment.js';
import type { Holder } from '../../pool/holder.js';
import type { PoolStore } from '../../pool/pool-store.js';
import type { World } from '../../world.js';
import type { Cut } from '../head.js';
import { cutNameOf, type Head, newestFirst } from '../head.js';
import { kinshipOf } from '../lineage.js';
import type { KnownStore } from './addresses.js';
import { detachBypassed, findBypassed, findDoubles, identifyStores, settleAddresses } from './addresses.js';
import { discover, type Party } from './discovery.js';
import { suspectIfJettisoned } from './incomplete-copy.js';
import { requireBacking, requireLatestKey, requireMajority, requireOneState, strayWarnings } from './later-key.js';
import { loadCut } from './load.js';
import type { KeyRequest } from './master-key.js';
import { findMasterKeys, inBrackets, problemsOutside } from './master-key.js';
import { findHeads } from './pin-search.js';
import { recordCut } from './record.js';
import type { Recovered } from './report.js';
import { labelWarnings, reportRecovery } from './report.js';
import { keepOlderStates, Salvage } from './salvage.js';

const ATTEMPTS = 16;

export interface RebuildRequest extends Job, KeyRequest {
  readonly stores: readonly KnownStore[];
  /** Gives up a newer state that cannot be read whole. */
  readonly acceptOlder?: boolean;
  /** Refuses a head that would be a step back. */
  isWanted?(head: Head): boolean;
  /** What the home knows already. */
  readonly ownKeys?: readonly Buffer[];
  readonly ownK?: number;
  /** The cut that the home is at. */
  readonly ownCut?: Pick<Cut, 'run' | 'number'>;
  readonly ownTerm?: number;
  /** The home knew of damaged units, and no longer knows which. */
  readonly suspectsAll?: boolean;
}

export interface Rebuilt extends Recovered {
  readonly keyFile: KeyFileContent;
  /** It does not descend from the home's own cut, or may be of a copy of the volume. */
  readonly isFork: boolean;
}

interface Candidate {
  readonly head: Head;
  readonly masterKey: Buffer;
}

/**
 * For a cut that the first segments of some heads make up. A writer inherits segments, so it goes by the oldest of
 * those heads, and comes after them all.
 */
function headForStart(cut: Cut, newestToOldest: readonly Head[]): Head {
  const goesOn = ({ cut: { segments } }: Head): boolean =>
    cut.segments.every(({ iv }, index) => segments[index]?.iv.equals(iv));
  return { ...(newestToOldest.findLast(goesOn) as Head), cut };
}

function recordState(
  keyList: KeyList,
  party: Party,
  head: Head,
  headsOn: ReadonlyMap<Holder, Head[]>,
  acceptOlder: boolean,
): void {
  const { state } = keyList;
  const { cut } = head;
  const newer = [...headsOn.values()].flat().filter((one) => newestFirst(one, head) < 0);
  const cuts = newer.map((one): [string, number] => [one.cut.run, one.cut.number]);
  const rows = [...keyList.holders.rows()];
  const given = rows.filter(({ storeId }) => party.stores.some(({ id }) => id === storeId)).map(({ id }) => id);
  if (!acceptOlder && cuts.length > 0) state.set('passedOver', { cuts, holders: given, givenUp: false });
  const windows = [
    ...[...headsOn.values()].flat().filter((one) => cutNameOf(one) === cutNameOf(head)),
    ...newer,
  ].flatMap((one) => one.windows);
  recordCut(keyList, head, windows);
  if (acceptOlder) state.set('runs', [...cuts, [cut.run, cut.number]]);
  if (acceptOlder) state.set('acceptsOlderKey', true);
}

/** Takes the newest state that it can read. Leaves the key-list, closed, at the home's draft path, and writes nothing to the stores. */
export function rebuild(home: Home, request: RebuildRequest, environment: Environment, world: World): Promise<Rebuilt> {
  const { acceptOlder = false, ownCut } = request;
  return discover(
    request.stores.filter(({ detached }) => !detached),
    environment,
    world,
    async (discovery) => {
      const keys = await findMasterKeys(discovery, request, environment.log);
      const { party, masterKeys } = keys;
      const problems = (): string[] =>
        problemsOutside(party, discovery, ({ spec }) =>
          party.stores.some(({ entry }) => entry.address === spec.address),
        );
      const [tried, shorter] = [new Set<string>(), [] as Candidate[]];
      let why = '';
      let doubtsFromDraw = Number.POSITIVE_INFINITY;
      let doubles = new Map<PoolStore, PoolStore>();
      // A writer that is still at work may replace the replica while it is read, so look again after a failure.
      for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
        party.stores.push(...doubles.keys());
        doubles.clear();
        const [found, headsOn] = [[...shorter], new Map<Holder, Head[]>()];
        for (const hard of [false, true]) {
          for (const masterKey of found.length === shorter.length ? masterKeys : []) {
            for (const [holder, heads] of await findHeads(party, masterKey, hard)) {
              headsOn.set(holder, [...(headsOn.get(holder) ?? []), ...heads]);
              found.push(...heads.filter(({ cut }) => cut.number > 0).map((head) => ({ head, masterKey })));
            }
          }
        }
        const all = found.sort((a, b) => newestFirst(a.head, b.head)).map(({ head }) => head);
        const next = found.find(({ head }) => !tried.has(cutNameOf(head)) && request.isWanted?.(head) !== false);
        if (!next) break;
        const { head, masterKey } = next;
        tried.add(cutNameOf(head));
        home.dropDraft();
        const database = new Database(home.draftPath, keyListKey(masterKey), 'create');
        try {
          const keyList = new KeyList(database);
          const topCut = Math.max(...all.map(({ cut }) => cut.number));
          await loadCut(keyList, party, head.cut, topCut, request, (cut) =>
            shorter.push({ masterKey, head: headForStart(cut, all) }),
          );
          await identifyStores(keyList, party, discovery, keys.silent);
          if (!acceptOlder) await requireLatestKey(keyList, keys);
          if (!acceptOlder && !request.ownKeys) requireOneState(keyList, keys, head, headsOn);
          if (!request.ownKeys?.some((key) => key.equals(masterKey))) {
            if (request.ownK) requireBacking(keyList, keys, request.ownK);
            else await requireMajority(keyList, keys);
          }
          doubles = findDoubles(party, headsOn);
          party.stores = party.stores.filter((store) => !doubles.has(store));
          const shortfall = await new Salvage(keyList, party, head.cut, headsOn, doubtsFromDraw).run();
          const isLacking = shortfall.missing.length > 0 || shortfall.hasKnownLoss;
          if (acceptOlder && isLacking && all.some((other) => !tried.has(cutNameOf(other)))) {
            const floor = Math.min(doubtsFromDraw, ...all.map(({ cut }) => cut.floor));
            doubtsFromDraw = [...shortfall.missing, ...shortfall.elsewhere].reduce(
              (least, { draw }) => Math.min(least, draw),
              floor,
            );
            continue;
          }
          const { untouched, silent, bystanders } = findBypassed(keyList, party, request, head, headsOn);
          const doubts = await settleAddresses(keyList, party, request.stores, environment, world);
          doubts.push(...(await suspectIfJettisoned(keyList, world, head.cut, party.stores)));
          if (untouched.length + silent.length > 0) {
            const notice = detachBypassed(keyList, [...untouched, ...silent, ...bystanders]);
            environment.log?.(notice);
          }
          recordState(keyList, party, head, headsOn, acceptOlder);
          if (shortfall.missing.length > 0) keepOlderStates(keyList, shortfall.behind);
          if (request.suspectsAll) suspectAll(keyList, 0);
          if (shortfall.hasPutBack) keyList.state.remove('mirror');
          keyList.flush();
          database.commit();
          const report = reportRecovery(keyList, party, head, all, shortfall, acceptOlder);
          return {
            ...report,
            warnings: [
              ...keys.warnings,
              ...(request.atMs === undefined ? doubts : []),
              ...[...doubles].map(
                ([double, used]) =>
                  `${double.name} has the same label as ${used.name} and nothing newer, so it was left out.`,
              ),
              ...strayWarnings(keyList, keys),
              ...labelWarnings(party, discovery),
              ...problems().map((problem) => `${problem}.`),
              ...report.warnings,
            ],
            keyFile: keyFileContentOf(keyList),
            isFork:
              ownCut !== undefined && (untouched.length > 0 || kinshipOf(keyList, head.cut, ownCut) === 'stranger'),
          };
        } catch (error) {
          if (!isKind(error, 'unreadable')) throw error;
          why ||= ` ${error.message}`;
        } finally {
          database.close();
        }
      }
      throw new ScarfsError(
        'unreadable',
        `These stores hold no readable state of the volume${inBrackets(problems())}.${why} Give more of its stores.`,
      );
    },
  ).catch((error: unknown) => {
    home.dropDraft();
    throw error;
  });
}
