/** For the few requests that go past a store's holders, and so past their watchdogs. */
import { type Listing, type Store, StoreError } from '../../stores/store.js';
import { type World, within } from '../world.js';

const LIMIT_MS = 60_000;
/** A batch of deletes shows no progress until it is done. */
const DELETES_AT_ONCE = 1000;

/** A `store` that knows how slow its line is keeps its own limits. */
export async function inTime<T>(world: World, request: Promise<T>, store?: Store): Promise<T> {
  if (store?.limitsItsWaits || (await within(world, LIMIT_MS, request))) return request;
  throw new StoreError('unavailable', 'it does not answer.');
}

/** Each page has the limit to itself. */
export function listingInTime(world: World, store: Store): Listing | undefined {
  const { listing } = store;
  if (!listing) return undefined;
  return {
    async *names(minBytes) {
      const pages = (async function* (): AsyncGenerator<string[]> {
        yield* listing.names(minBytes);
      })();
      try {
        for (
          let page = await inTime(world, pages.next(), store);
          !page.done;
          page = await inTime(world, pages.next(), store)
        )
          yield page.value;
      } finally {
        // It would wait for the page that hangs.
        pages.return(undefined).catch(() => undefined);
      }
    },
    async deleteNames(names) {
      for (let first = 0; first < names.length; first += DELETES_AT_ONCE)
        await inTime(world, listing.deleteNames(names.slice(first, first + DELETES_AT_ONCE)), store);
    },
  };
}
