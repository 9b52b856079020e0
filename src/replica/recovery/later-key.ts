import { fromHex } from '../../codec/keys.js';
import type { Fields } from '../../codec/values.js';
import { ScarfsError } from '../../errors.js';
import type { KeyList } from '../../keylist/keylist.js';
import type { Holder } from '../../pool/holder.js';
import { type Head, headTrail, readHead } from '../head.js';
import { anchorTrail, descendsFrom, readAnchor } from '../identity.js';
import type { MasterKeys } from './master-key.js';
import { pinsByKeeper, withNotice } from './pin-search.js';
import { countStores, namesOf, splitsOf } from './splits.js';

/** The holders with a share of this state's master key. */
function loyalTo({ settings }: KeyList, { believed }: MasterKeys): Holder[] {
  const { stamp } = settings.require('identity');
  return believed.flatMap((split) => (split.stamp === stamp ? [...split.anchors.keys()] : []));
}

/** Such a store may have moved on to secrets that were not given, which no search can show. */
export function strayWarnings(keyList: KeyList, keys: MasterKeys): string[] {
  const loyal = loyalTo(keyList, keys);
  return keys.party.stores
    .filter(
      ({ id, isSwarm, holders }) => keyList.stores.get(id) && !isSwarm && holders.some(({ readable }) => readable),
    )
    .filter(({ id }) => !loyal.some(({ site }) => site.storeId === id))
    .map(
      ({ name }) =>
        `${name} has no share of this state's master key. It is damaged or out of date, or it holds a newer state and the others were put back or have planted this one.`,
    );
}

/** Honest stores have no anchors for a secret that has been replaced, and so cannot object to a key that is planted for it. */
export function requireBacking(keyList: KeyList, keys: MasterKeys, ownK: number): void {
  const loyal = loyalTo(keyList, keys);
  if (loyal.length >= ownK) return;
  throw new ScarfsError(
    'offline',
    `Only ${namesOf(loyal)} can give a new master key for this secret, and this volume took ${ownK} stores. It may have been planted. ` +
      'Bring the other stores back or, if the secret has been replaced, use `scarfs recover` with the new one and a new --home.',
  );
}

/** Those with a head under this state's master key or the one before: a change of passphrase has yet to reach them. */
async function laggardsAmong(holders: Holder[], { settings }: KeyList, { party }: MasterKeys): Promise<Holder[]> {
  const own = headTrail(fromHex(settings.require('identity').masterKey));
  const retired = (settings.get('retiredTrails') ?? []).filter(({ levels }) => levels === own.levels).slice(-1);
  const some = { unitSizeBytes: party.unitSizeBytes, keepers: async () => holders };
  const laggards: Holder[] = [];
  for (const key of [own.key, ...retired.map((trail) => fromHex(trail.key))]) {
    // A planted state may name any trail whose key its maker knows, but only a master key's has heads.
    const trail = { ...own, key, isOpen: true, check: (record: Fields) => readHead(1, record) };
    for (const [holder, pins] of await pinsByKeeper(some, trail))
      if (pins.some(({ record }) => record)) laggards.push(holder);
  }
  return laggards;
}

/** Where no home knows k, which a planted state gives as it likes, the stores are counted against each other. */
export async function requireMajority(keyList: KeyList, keys: MasterKeys): Promise<void> {
  const loyal = loyalTo(keyList, keys);
  if (keys.silent.length <= countStores(loyal)) return;
  const laggards = await laggardsAmong(keys.silent, keyList, keys);
  const silent = keys.silent.filter((holder) => !laggards.includes(holder));
  if (silent.length <= countStores([...loyal, ...laggards])) return;
  throw new ScarfsError(
    'wrong-passphrase',
    `Only ${namesOf(loyal)} can give a master key for this secret, and ${silent.length} other stores have nothing for it (${namesOf(silent)}). ` +
      'If it was replaced, that state may have been planted: use the newest secret. If those stores were wiped or put back, or belong to another volume, leave them out.',
  );
}

/**
 * Throws if a store has left this state's master key for a later one: the others may have been put back. The key-list
 * knows both trails of anchors, so this also sees a change of the secret that was given.
 */
export async function requireLatestKey(keyList: KeyList, keys: MasterKeys): Promise<void> {
  const [{ settings }, { party, believed }] = [keyList, keys];
  const { edition, masterKey, passphrase, recovery, threshold } = settings.require('identity');
  const { k } = settings.require('coding');
  const loyal = loyalTo(keyList, keys);
  const trails = await Promise.all([passphrase, recovery].map((one) => pinsByKeeper(party, anchorTrail(one))));
  const anchors = trails.flatMap((pins) =>
    [...pins].flatMap(([holder, own]) =>
      own.flatMap(({ record, number }) => (record ? [[holder, readAnchor(record, number)] as const] : [])),
    ),
  );
  // A key for fewer stores than k was planted, unless it descends from this one. A few stores that have both are in the
  // middle of a change.
  const later = splitsOf(anchors).find(
    (split) =>
      split.edition > edition &&
      (split.threshold >= k || [...split.anchors.values()].some((one) => descendsFrom(one, fromHex(masterKey)))) &&
      !believed.some((one) => one.stamp === split.stamp) &&
      (split.anchors.size >= Math.max(split.threshold, threshold) ||
        [...split.anchors.keys()].some((one) => !loyal.includes(one))),
  );
  const keepers = await party.keepers();
  const holders = later ? [...later.anchors.keys()] : await withNotice(keepers, recovery.trailKey, party.unitSizeBytes);
  if (!later && holders.length < threshold && holders.every((one) => loyal.includes(one))) return;
  const needed = later?.threshold ?? threshold;
  const fewer = holders.length < keepers.length ? 'give only the stores that have it, with' : 'use';
  const way = holders.length < needed ? `give more of the stores that have it (it takes ${needed}), with` : fewer;
  const doubt =
    later && later.threshold < k
      ? ` It is for k = ${later.threshold}, and the older one for ${k}. If you did not lower k, it was planted: leave out the stores that have it.`
      : '';
  throw new ScarfsError(
    'offline',
    `A newer master key is on ${namesOf(holders)}, and this secret leads to an older state.${doubt} For the newer state, ${way} ` +
      'the newest passphrase. --accept-older gives the older state, without what was written since.',
  );
}

/**
 * Throws if this state comes from a take-over under a master key that other stores had left before. Neither state then
 * descends from the other, and only the user can choose.
 */
export function requireOneState(
  { settings }: KeyList,
  { believed }: MasterKeys,
  head: Head,
  headsOn: ReadonlyMap<Holder, readonly Head[]>,
): void {
  const { edition, threshold } = settings.require('identity');
  const isOfEarlierTerm = (holder: Holder): boolean =>
    Math.max(...(headsOn.get(holder) ?? [head]).map(({ term }) => term)) < head.term;
  const holders = believed
    .filter((split) => split.edition > edition)
    .map(({ anchors }) => [...anchors.keys()].filter(isOfEarlierTerm))
    .find((some) => some.length >= threshold);
  if (!holders) return;
  throw new ScarfsError(
    'failed',
    'These stores hold two states that went separate ways. For the one under the newer master key, give only ' +
      `${namesOf(holders)}. --accept-older gives the other, from a machine that took over without them. Either leaves the other as a fork.`,
  );
}
