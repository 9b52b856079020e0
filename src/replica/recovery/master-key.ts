/** From a secret and some stores to the master key. */

import { displayAddress } from '../../../stores/address.js';
import type { Label } from '../../codec/label.js';
import { ScarfsError } from '../../errors.js';
import type { Secret } from '../../home/key-file.js';
import { isForeignRecoveryKey } from '../../home/key-file.js';
import type { Holder } from '../../pool/holder.js';
import type { Anchor } from '../identity.js';
import { anchorTrail, masterKeyFrom, readAnchor, recipientOf } from '../identity.js';
import type { Trail } from '../trail.js';
import type { Discovery, Party, Unlabelled } from './discovery.js';
import { findTwinAnchors, pinsByKeeper } from './pin-search.js';

export interface KeyRequest {
  /** The keys that the user's secret may stand for under this label. */
  secretKeys(label: Label): Promise<Buffer[]>;
  /** Only to say what is wrong with it. */
  readonly secret?: Secret;
}

/** Where twins are looked for if no anchor shows the edition, as with every wrong passphrase. */
const GUESSED = { editions: [1, 2, 3, 4, 5, 6, 7, 8], numbers: 16 };
const MAX_HOLDER_NUMBER = 128;
const NO_SHARE = 'it gives no share of the master key, so it is damaged or out of date';

/** A store without a label joins under what is left of its id, and under the right one once an anchor gives that. */
async function anchorsByKeeper(party: Party, discovery: Discovery, trail: Trail): Promise<[Holder, Anchor][]> {
  const enlist = ({ spec, backend }: Unlabelled, id: string): Holder =>
    Object.assign(party.enlist(id, spec, backend), { hasBadLabel: true }).keepers[0] as Holder;
  const unlabelled = new Map(discovery.unlabelled.map((store) => [enlist(store, store.id), store]));
  const pins = await pinsByKeeper(party, trail);
  const editions = [...new Set([...pins.values()].flat().map(({ number }) => number))]
    .sort((a, b) => b - a)
    .slice(0, 4);
  const found = [...pins].map(async ([holder, own]): Promise<[Holder, Anchor][]> => {
    let anchors = own.flatMap(({ record }) => (record ? [readAnchor(record)] : []));
    if (holder.member === null && anchors.length < Math.max(1, Math.min(2, editions.length))) {
      const where = editions.length > 0 ? { editions, numbers: MAX_HOLDER_NUMBER } : GUESSED;
      anchors = [...anchors, ...(await findTwinAnchors(party, holder, trail, where.editions, where.numbers))];
    }
    const [store, id] = [unlabelled.get(holder), anchors.find((anchor) => anchor.holder)?.holder];
    const named = store && id ? enlist(store, id.toString('hex')) : holder;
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
  const solved = unlabelled.filter(isOfUse).map(({ problem }) => problem);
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
function shortageOf(party: Party, discovery: Discovery, split: ReadonlyMap<Holder, Anchor>): ScarfsError {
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
  return new ScarfsError(
    'offline',
    `This volume needs ${needed} stores, and only ${usable} of these can be used${inBrackets(problems)}. Give more of its stores.`,
  );
}

export async function findMasterKeys(
  discovery: Discovery,
  request: KeyRequest,
): Promise<{ party: Party; masterKeys: Buffer[] }> {
  const { parties } = discovery;
  const unusable = inBrackets(discovery.problems);
  if (parties.length === 0) throw new ScarfsError('offline', `None of these stores holds a volume${unusable}.`);
  let shortage: ScarfsError | undefined;
  for (const party of parties.slice(0, MAX_PARTIES)) {
    for (const secretKey of await request.secretKeys(party.label)) {
      const splits = new Map<string, [Holder, Anchor][]>();
      for (const [holder, anchor] of await anchorsByKeeper(party, discovery, anchorTrail(recipientOf(secretKey))))
        splits.set(anchor.stamp, [...(splits.get(anchor.stamp) ?? []), [holder, anchor]]);
      const anchorLists = [...splits.values()].map((split) => split.map(([, anchor]) => anchor));
      const keys = await Promise.all(anchorLists.map((anchors) => masterKeyFrom(anchors, secretKey)));
      const masterKeys = keys.filter((key) => key !== null);
      if (masterKeys.length > 0) return { party, masterKeys };
      const [most] = [...splits.values()].sort((a, b) => b.length - a.length);
      if (most) shortage ??= shortageOf(party, discovery, new Map(most));
    }
  }
  if (shortage) throw shortage;
  const stores = parties.flatMap((party) => party.stores);
  const obstacles = stores.flatMap((store) => (obstacleOf(store) ? [`${store.name}: ${obstacleOf(store)}`] : []));
  const why = inBrackets([...discovery.problems, ...obstacles]);
  if (obstacles.length === stores.length) throw new ScarfsError('offline', `None of these stores can be read${why}.`);
  const what = request.secret && isForeignRecoveryKey(request.secret) ? 'recovery key' : 'passphrase';
  throw new ScarfsError('wrong-passphrase', `Wrong ${what}: it opens no volume in these stores${why}.`);
}
