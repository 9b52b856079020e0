/** An unfinished copy, or a store that has lost a record, may lack units. Its listing shows that without one being read. */
import type { Token } from '../../../stores/store.js';
import { objectName } from '../../../stores/store.js';
import { messageOf } from '../../errors.js';
import { type KeyList, suspect } from '../../keylist/keylist.js';
import { Role } from '../../keylist/stripes.js';
import { ignoreStoreError } from '../../pool/holder.js';
import { NameIndex } from '../../pool/name-index.js';
import type { PoolStore } from '../../pool/pool-store.js';
import { listingInTime } from '../../pool/time-limit.js';
import { tokensOf } from '../../stripes/context.js';
import type { World } from '../../world.js';
import type { Cut } from '../head.js';

const STRIPES_BETWEEN_PAUSES = 2000;

/** The replica is left out, since each opening checks it. */
async function* unitsOn({ stripes }: KeyList, world: World, holder: number): AsyncGenerator<Token> {
  let seen = 0;
  for (const stripe of stripes.placed()) {
    const link = stripe.holders.slice(0, stripe.n).indexOf(holder);
    if (link >= 0 && stripe.role !== Role.replica) yield tokensOf(stripe)[link] as Token;
    if (++seen % STRIPES_BETWEEN_PAUSES === 0) await world.pause();
  }
}

async function lacksUnits(keyList: KeyList, world: World, store: PoolStore, holder: number): Promise<boolean> {
  const listing = listingInTime(world, await store.store());
  if (!listing) return false;
  const expected = new NameIndex();
  for await (const token of unitsOn(keyList, world, holder)) expected.add([token]);
  const listed = await expected.findIn(listing, keyList.settings.require('coding').unitSizeBytes);
  if (!listed.includes(0)) return false;
  // A unit that has moved meanwhile may rightly be gone.
  for await (const token of unitsOn(keyList, world, holder))
    if (listed[expected.indexOf(objectName(token))] === 0) return true;
  return false;
}

/** A listing is no proof, so the store only becomes suspect. Returns what to tell the user. */
export async function suspectIfIncomplete(keyList: KeyList, world: World, store: PoolStore): Promise<string[]> {
  const holder = [...keyList.holders.rows()].find(({ storeId, member }) => storeId === store.id && member === null);
  if (!holder) return [];
  const doubt = await lacksUnits(keyList, world, store, holder.id).then(
    (isLacking) => (isLacking ? `${store.name} lacks some of its units, as an unfinished copy does.` : null),
    (error: unknown) => {
      ignoreStoreError(error);
      return `${store.name} gave no listing, and may be an unfinished copy: ${messageOf(error)}`;
    },
  );
  if (doubt === null) return [];
  suspect(keyList, holder.id, 0);
  return [`${doubt} Keep the original until \`scarfs scrub --repair\` exits 0.`];
}

/** Whether its writer may have deleted units ahead of the next cut, for want of room. */
export function mayLackBallast({ settings }: KeyList, { number, timeMs }: Cut): boolean {
  return (number > 0 && timeMs === undefined) || settings.get('awaitsBallast') === true;
}

/** For a cut that another home has made. Returns what to tell the user. */
export async function suspectIfJettisoned(
  keyList: KeyList,
  world: World,
  cut: Cut,
  stores: readonly PoolStore[],
): Promise<string[]> {
  if (!mayLackBallast(keyList, cut)) return [];
  const doubts = await Promise.all(stores.map((store) => suspectIfIncomplete(keyList, world, store)));
  const names = stores.filter((_, index) => doubts[index]?.length).map(({ name }) => name);
  return names.length > 0 ? [`Some units may be missing on ${names.join(', ')}. \`scarfs scrub\` checks them.`] : [];
}
