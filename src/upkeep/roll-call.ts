/** The quick scrub: which units the stores list. A listing is never proof of absence, so the others are then asked for. */
import type { Token } from '../../stores/store.js';
import { objectName } from '../../stores/store.js';
import { messageOf, ScarfsError } from '../errors.js';
import type { Job } from '../job.js';
import type { Stripe } from '../keylist/stripes.js';
import { ignoreStoreError } from '../pool/holder.js';
import { NameIndex } from '../pool/name-index.js';
import type { PoolStore } from '../pool/pool-store.js';
import { listingInTime } from '../pool/time-limit.js';
import type { Context } from '../stripes/context.js';
import { tokensOf } from '../stripes/context.js';
import { idsOf } from './bulk-moves.js';
import type { Selection } from './verifier.js';

export interface RollCall {
  /** The units that are not listed, or were bad before. */
  readonly doubtful: Selection;
  /** Those that had a unit looked for. */
  readonly stripes: number;
  readonly listedUnits: number;
  /** On the stores that gave no listing this time. */
  readonly unansweredUnits: number;
  /** Why they gave none. */
  readonly problems: string[];
  /** On the stores that never list, which are named. */
  readonly skippedUnits: number;
  readonly skippedStores: string[];
  /** Written since it began. */
  readonly laterUnits: number;
}

function unitsOf({ pool }: Context, stripe: Stripe): { link: number; token: Token; store: PoolStore }[] {
  return tokensOf(stripe)
    .slice(0, stripe.n)
    .flatMap((token, link) => {
      const holder = pool.holders.get(Math.abs(stripe.holders[link] ?? 0));
      const store = holder && pool.storeOf(holder);
      return store ? [{ link, token, store }] : [];
    });
}

export async function callRoll(context: Context, job: Job): Promise<RollCall> {
  const { keyList, pool, world } = context;
  const [stores, expected] = [[...pool.stores.values()], new NameIndex()];
  const stripes = await idsOf(world, keyList.stripes.placed(), (stripe) => {
    expected.add(tokensOf(stripe).slice(0, stripe.n));
    return true;
  });
  const [listings, skipped, problems] = [new Map<PoolStore, Uint8Array>(), new Set<PoolStore>(), [] as string[]];
  let done = 0;
  const listOne = async (store: PoolStore): Promise<void> => {
    const listing = listingInTime(world, await store.store());
    if (!listing) skipped.add(store);
    else if (store.holders.some(({ readable }) => readable))
      listings.set(store, await expected.findIn(listing, context.coding.unitSizeBytes, job.signal));
    else problems.push(`${store.name} was not listed, since it did not answer.`);
  };
  await Promise.all(
    stores.map(async (store) => {
      await listOne(store).catch((error: unknown) => {
        ignoreStoreError(error);
        problems.push(`${store.name} gave no listing: ${messageOf(error)}`);
      });
      job.onProgress?.({ task: 'Listing', done: ++done, total: stores.length, unit: 'stores' });
    }),
  );
  if (skipped.size === stores.length)
    throw new ScarfsError('usage', 'A quick scrub needs stores that can list, and this volume has none. Use --sample.');

  const counts = { listedUnits: 0, unansweredUnits: 0, skippedUnits: 0, laterUnits: 0 };
  const doubtful = new Map<number, { draw: number; links: number[] }>();
  const ids = await idsOf(world, keyList.stripes.placed(), (stripe) => {
    const links: number[] = [];
    for (const { link, token, store } of unitsOf(context, stripe)) {
      const [index, listed] = [expected.indexOf(objectName(token)), listings.get(store)];
      if (index < 0) counts.laterUnits++;
      else if (!listed) counts[skipped.has(store) ? 'skippedUnits' : 'unansweredUnits']++;
      else if (listed[index] && (stripe.holders[link] ?? 0) > 0) counts.listedUnits++;
      else links.push(link);
    }
    if (links.length > 0) doubtful.set(stripe.id, { draw: stripe.draw, links });
    return links.length > 0;
  });
  const has = ({ id, draw }: Stripe, link: number): boolean =>
    doubtful.get(id)?.draw === draw && doubtful.get(id)?.links.includes(link) === true;
  const skippedStores = [...skipped].map(({ name }) => name).sort();
  return { doubtful: { ids, has }, stripes: stripes.length, ...counts, problems, skippedStores };
}
