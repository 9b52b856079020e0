/** From a secret and some stores to the master key. */

import { displayAddress } from '../../../stores/address.js';
import type { Store, StoreSpec } from '../../../stores/store.js';
import type { Label } from '../../codec/label.js';
import type { KdfCost } from '../../codec/passphrase.js';
import { describeCost, weakCostWarning, workOf } from '../../codec/passphrase.js';
import { parseRecoveryKey } from '../../codec/recovery-key.js';
import { isKind, ScarfsError } from '../../errors.js';
import type { Secret } from '../../home/key-file.js';
import { isForeignRecoveryKey } from '../../home/key-file.js';
import type { Holder } from '../../pool/holder.js';
import type { Anchor } from '../identity.js';
import { anchorTrail, masterKeysFrom, readAnchor, recipientOf } from '../identity.js';
import type { Trail } from '../trail.js';
import type { Discovery, Party, Unlabelled } from './discovery.js';
import { findTwinAnchors, pinsByKeeper, withNotice } from './pin-search.js';
import type { Split } from './splits.js';
import { dissenters, namesOf, objectionsTo, splitsOf } from './splits.js';

export interface KeyRequest {
  /** The keys that the user's secret may stand for under this label. */
  secretKeys(label: Label): Promise<Buffer[]>;
  /** Only to say what is wrong with it. */
  readonly secret?: Secret;
  readonly atMs?: number;
}

export interface MasterKeys {
  readonly party: Party;
  readonly masterKeys: Buffer[];
  /** The splits that they come from. */
  readonly believed: Split[];
  /** The stores that were searched to the end, and have nothing where this secret's anchors would be. */
  readonly silent: Holder[];
  readonly warnings: string[];
}

/** Where twins are looked for if no anchor shows the edition, as with every wrong passphrase. */
const GUESSED = { editions: [1, 2, 3, 4, 5, 6, 7, 8], numbers: 16 };
const MAX_HOLDER_NUMBER = 128;
const IF_WIPED = ' If they were wiped, and keep what is deleted, `scarfs recover --list` shows their earlier times.';
const NO_SHARE = 'it gives no share of this master key';

/**
 * A store without a label joins under what is left of its id, and under the right one once an anchor gives that. So does
 * one that was given another's label.
 */
async function anchorsByKeeper(
  party: Party,
  discovery: Discovery,
  trail: Trail,
  onSilent?: (holder: Holder) => void,
): Promise<[Holder, Anchor][]> {
  const enlist = (id: string, spec: StoreSpec, backend: Store): Holder =>
    Object.assign(party.enlist(id, spec, backend), { hasBadLabel: true }).keepers[0] as Holder;
  const unlabelled = new Set(discovery.unlabelled.map(({ id, spec, backend }) => enlist(id, spec, backend)));
  const pins = await pinsByKeeper(party, trail);
  const editions = [...new Set([...pins.values()].flat().map(({ number }) => number))]
    .sort((a, b) => b - a)
    .slice(0, 4);
  const found = [...pins].map(async ([holder, own]): Promise<[Holder, Anchor][]> => {
    let anchors = own.flatMap(({ record, number }) => (record ? [readAnchor(record, number)] : []));
    if (holder.member === null && anchors.length < Math.max(1, Math.min(2, editions.length))) {
      const where = editions.length > 0 ? { editions, numbers: MAX_HOLDER_NUMBER } : GUESSED;
      anchors = [...anchors, ...(await findTwinAnchors(party, holder, trail, where.editions, where.numbers))];
    }
    if (own.length + anchors.length === 0 && holder.member === null && !unlabelled.has(holder)) onSilent?.(holder);
    const id = anchors.find((anchor) => anchor.holder)?.holder;
    const store = party.stores.find(({ isSwarm, holders }) => !isSwarm && holders.includes(holder));
    const isMisnamed = store && id && (unlabelled.has(holder) || (own.length === 0 && !id.equals(holder.identity)));
    const named = isMisnamed ? enlist(id.toString('hex'), store.entry, await store.store()) : holder;
    return anchors.map((anchor) => [named, anchor]);
  });
  return (await Promise.all(found)).flat();
}

/** Each costs a run of the KDF, at a price that an untrusted label sets. */
const MAX_PARTIES = 3;

/** Why each store that was given and is not of this party is of no use. */
export function problemsOutside(
  party: Party,
  { parties, problems, unlabelled }: Discovery,
  isOfUse: (store: Unlabelled) => boolean,
): string[] {
  const solved = unlabelled.filter((store) => !store.isLater && isOfUse(store)).map(({ problem }) => problem);
  const strangers = parties.filter((other) => other !== party).flatMap(({ stores }) => stores);
  return [
    ...problems.filter((problem) => !solved.includes(problem)),
    ...strangers
      .filter(({ hasBadLabel }) => !hasBadLabel)
      .map(({ name }) => `${name}: its label is that of another volume`),
  ];
}

export function inBrackets(problems: readonly string[]): string {
  return problems.length > 0 ? ` (${problems.join('; ')})` : '';
}

/** Why a store could not be searched. What was not found there may be there all the same. */
function obstacleOf({ holders }: Party['stores'][number]): string | undefined {
  const obstacles = holders.map(({ denial, readable, trouble }) => denial ?? (readable ? undefined : trouble?.problem));
  return obstacles.every(Boolean) ? obstacles[0]?.replace(/\.$/, '') : undefined;
}

/** `split` holds too few shares of a master key. */
function shortageOf(
  party: Party,
  discovery: Discovery,
  split: ReadonlyMap<Holder, Anchor>,
  silent: readonly Holder[] = [],
): ScarfsError {
  const isOfUse = ({ spec }: Unlabelled): boolean =>
    [...split.keys()].some(({ site }) => site.name === displayAddress(spec.address));
  const problems = problemsOutside(party, discovery, isOfUse);
  const nameById = new Map<string, string>();
  let usable = 0;
  for (const store of party.stores) {
    const { id, name, holders } = store;
    const shares = holders.filter((holder) => split.has(holder)).length;
    if (shares === 0 && discovery.unlabelled.some(({ spec }) => displayAddress(spec.address) === name)) continue;
    if (shares === 0) problems.push(`${name}: ${obstacleOf(store) ?? NO_SHARE}`);
    else if (nameById.has(id)) problems.push(`${name}: it is the same store as ${nameById.get(id)}`);
    else {
      nameById.set(id, name);
      usable += shares;
    }
  }
  const needed = [...split.values()][0]?.threshold;
  const doubt =
    silent.length > 0
      ? ` ${silent.length} of them ${silent.length > 1 ? 'have' : 'has'} nothing for this secret: if it has been replaced, use the newest.`
      : '';
  return new ScarfsError(
    'offline',
    `This volume needs ${needed} stores, and only ${usable} of these can be used${inBrackets(problems)}. Give more of its stores.${doubt}`,
  );
}

/** For a key that was refused, and claims to be from before k was raised. */
function adviceIfOlder({ edition, threshold, anchors }: Split, other: Split | undefined): string | undefined {
  if (!other || edition >= other.edition || threshold >= other.threshold) return undefined;
  return (
    `If k was raised since it was ${threshold}, and you want the state of that time, give only ${namesOf(anchors.keys())}. ` +
    `If k never was ${threshold}, leave those out, and give more of the others.`
  );
}

/** Throws if there are anchors, and no key that can be believed. Null if there are none. */
async function believe(party: Party, discovery: Discovery, secretKey: Buffer): Promise<MasterKeys | null> {
  const trail = anchorTrail(recipientOf(secretKey));
  const silent: Holder[] = [];
  const onSilent = (holder: Holder): void => void silent.push(holder);
  const own = splitsOf(await anchorsByKeeper(party, discovery, trail, onSilent));
  if (!own[0]) return null;
  // A store can leave the others' party by changing its label, and the recovery key's trail is the same in all.
  const strangers = discovery.parties.filter((other) => other !== party);
  const elsewhere = await Promise.all(
    strangers.map((other) => anchorsByKeeper(other, { ...discovery, unlabelled: [] }, trail, onSilent)),
  );
  const all = [...own, ...splitsOf(elsewhere.flat())];
  const isWhole = ({ anchors, threshold }: Split): boolean => anchors.size >= threshold;
  const [masterKeys, believed] = [[] as Buffer[], [] as Split[]];
  for (const split of own.filter((one) => isWhole(one) && objectionsTo(one, all).length === 0)) {
    const keys = await masterKeysFrom([...split.anchors.values()], secretKey);
    masterKeys.push(...keys);
    if (keys.length > 0) believed.push(split);
  }
  const refused = all.filter((split) => isWhole(split) && !believed.includes(split));
  const warnings = refused.map(
    (split) =>
      `A conflicting master key is on ${namesOf(split.anchors.keys())}. It was not used. ` +
      (adviceIfOlder(split, believed[0]) ?? 'It may have been planted, or be newer if the other stores were put back.'),
  );
  if (believed.length > 0) return { party, masterKeys, believed, silent, warnings };
  const [doubted] = refused;
  const objection = doubted && objectionsTo(doubted, all)[0];
  if (!objection) throw shortageOf(party, discovery, own[0].anchors, silent);
  const others = dissenters(doubted, objection);
  throw new ScarfsError(
    'offline',
    `These stores show conflicting master keys. ${doubted.anchors.size} of them (${namesOf(doubted.anchors.keys())}) have a key that takes ${doubted.threshold}. ` +
      `${others.length} (${namesOf(others)}) show one that takes ${objection.threshold}. Either may have been planted. ` +
      (adviceIfOlder(doubted, objection) ??
        "Give more of the volume's stores, or leave out the side whose number is not its k. Never recover from fewer than k."),
  );
}

/** Nobody signs a label, and names that were derived at a low cost would let a store test guesses at that cost. */
function highestCost({ parties }: Discovery): { cost: KdfCost; disagreement: string | null } {
  const stated = parties.flatMap(({ costs }) => [...costs]).sort(([, a], [, b]) => workOf(b) - workOf(a));
  const [, cost] = stated[0] as [string, KdfCost];
  const costs = stated.map(([name, one]) => `${name}: ${describeCost(one)}`);
  const agree = stated.every(([, one]) => describeCost(one) === describeCost(cost));
  return { cost, disagreement: agree ? null : `The labels disagree on the KDF cost${inBrackets(costs)}.` };
}

function weaknessOf(cost: KdfCost, { secret }: KeyRequest): string | null {
  return (secret && 'passphrase' in secret && weakCostWarning(cost, 'The labels give')) || null;
}

async function isReplaced(parties: readonly Party[], secret: Secret): Promise<boolean> {
  const { trailKey } = recipientOf(parseRecoveryKey('recoveryKey' in secret ? secret.recoveryKey : secret.passphrase));
  for (const party of parties.slice(0, MAX_PARTIES))
    if ((await withNotice(await party.keepers(), trailKey, party.unitSizeBytes)).length > 0) return true;
  return false;
}

/** `doubt` says what a passphrase may have failed for, other than being wrong. */
async function nothingFound(discovery: Discovery, request: KeyRequest, doubt: string | null): Promise<ScarfsError> {
  const [{ parties, problems }, { secret }] = [discovery, request];
  const stores = parties.flatMap((party) => party.stores);
  const obstacles = stores.flatMap((store) => {
    const obstacle = obstacleOf(store);
    return obstacle ? [`${store.name}: ${obstacle}`] : [];
  });
  const why = inBrackets([...problems, ...obstacles]);
  if (obstacles.length === stores.length) return new ScarfsError('offline', `None of these stores can be read${why}.`);
  if (secret && isForeignRecoveryKey(secret)) {
    const way = (await isReplaced(parties, secret))
      ? ' It has been replaced: use the newest one, or the passphrase.'
      : '';
    return new ScarfsError('wrong-passphrase', `Wrong recovery key: it opens no volume in these stores${why}.${way}`);
  }
  const more = doubt ? ` ${doubt}` : '';
  const opening =
    more && parties.some(({ costs }) => new Set([...costs.values()].map(describeCost)).size > 1)
      ? 'Wrong passphrase, or a wrong label'
      : 'Wrong passphrase';
  return new ScarfsError('wrong-passphrase', `${opening}: it opens no volume in these stores${why}.${more}`);
}

function requireParties({ parties, problems, laterFormat }: Discovery, advice = ''): void {
  if (parties.length === 0)
    throw (
      laterFormat ?? new ScarfsError('offline', `None of these stores holds a volume${inBrackets(problems)}.${advice}`)
    );
}

export async function findMasterKeys(
  discovery: Discovery,
  request: KeyRequest,
  log?: (message: string) => void,
): Promise<MasterKeys> {
  const { parties, unlabelled } = discovery;
  const mayGoBack = request.atMs === undefined && unlabelled.some(({ backend }) => backend.history);
  requireParties(discovery, mayGoBack ? IF_WIPED : '');
  const { cost, disagreement } = highestCost(discovery);
  const weakness = weaknessOf(cost, request);
  let shortage: unknown;
  for (const party of parties.slice(0, MAX_PARTIES)) {
    for (const secretKey of await request.secretKeys({ ...party.label, cost })) {
      try {
        const found = await believe(party, discovery, secretKey);
        if (found && weakness) log?.(weakness);
        if (found) return { ...found, warnings: [...found.warnings, ...(disagreement ? [disagreement] : [])] };
      } catch (error) {
        if (!isKind(error, 'offline')) throw error;
        shortage ??= error;
      }
    }
  }
  if (discovery.laterFormat ?? shortage) throw discovery.laterFormat ?? shortage;
  throw await nothingFound(
    discovery,
    request,
    disagreement
      ? `${disagreement} Only the highest was tried: leave out the stores whose cost you did not choose.`
      : weakness,
  );
}

/** For a view of the stores that spans several keys. None is doubted, since none is used to choose a state. */
export async function findEveryMasterKey(
  discovery: Discovery,
  request: KeyRequest,
): Promise<{ party: Party; keys: { masterKey: Buffer; threshold: number }[]; warnings: string[] }> {
  requireParties(discovery);
  const { cost, disagreement } = highestCost(discovery);
  const warnings = [weaknessOf(cost, request), disagreement].filter((warning) => typeof warning === 'string');
  let shortage: ScarfsError | undefined;
  for (const party of discovery.parties.slice(0, MAX_PARTIES)) {
    for (const secretKey of await request.secretKeys({ ...party.label, cost })) {
      const splits = splitsOf(await anchorsByKeeper(party, discovery, anchorTrail(recipientOf(secretKey))));
      const keys = [];
      for (const { anchors, threshold } of splits.filter((split) => split.anchors.size >= split.threshold)) {
        for (const masterKey of await masterKeysFrom([...anchors.values()], secretKey))
          keys.push({ masterKey, threshold });
      }
      if (keys.length > 0) return { party, keys, warnings };
      if (splits[0]) shortage ??= shortageOf(party, discovery, splits[0].anchors);
    }
  }
  throw shortage ?? (await nothingFound(discovery, request, disagreement));
}
