import { absoluteAddress } from '../../stores/address.js';
import { ScarfsError } from '../errors.js';
import { placeOf } from './enrol.js';
import type { Pool } from './pool.js';
import type { PoolStore } from './pool-store.js';

/** By address or by a prefix of the id. Of a dead store and its replacement at one address, it picks the dead one. */
export function findStore(pool: Pool, name: string): PoolStore {
  // Comparing addresses blocks on each store's disk, and the one to be removed may hang.
  const byId = pool.stores.get(name);
  if (byId) return byId;
  const stores = [...pool.stores.values()];
  const place = placeOf(absoluteAddress(name));
  const atAddress = stores.filter((store) => store.name === name || placeOf(store.entry.address) === place);
  const matches = atAddress.length > 0 ? atAddress : stores.filter(({ id }) => id.startsWith(name.toLowerCase()));
  const dead = atAddress.filter(({ holders }) => !holders.some(({ readable }) => readable));
  const [store, other] = matches.length > 1 && dead.length === 1 ? dead : matches;
  if (store && !other) return store;
  const problem = store ? 'names more than one store. Give an id from' : 'is not a store of this volume. See';
  throw new ScarfsError('usage', `${name} ${problem} \`scarfs store list\`.`);
}
