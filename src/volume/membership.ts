/** Changes to the pool and to the coding of an open volume. Each long one can be killed and taken up again. */
import { absoluteAddress } from '../../stores/address.js';
import { isKind, ScarfsError } from '../errors.js';
import type { StoreEntry } from '../keylist/settings.js';
import type { Stripe } from '../keylist/stripes.js';
import { idsOf, moveInBatches, type Pace } from './chores.js';
import { requireCoding } from './coding.js';
import { contacting, entryFor, placeOf, Recruit } from './enrol.js';
import { noMoves } from './mover.js';
import type { NewStore } from './options.js';
import { connect, type PoolStore, requireLabel } from './pool.js';
import { renewIdentity, requireWholePool } from './renewal.js';
import { fromHex } from './replica/identity.js';
import type { MoveReport } from './reports.js';
import type { Volume } from './volume.js';

/** By address or by a prefix of the id. Of a dead store and its replacement at one address, it picks the dead one. */
export function findStore({ context: { pool } }: Volume, name: string): PoolStore {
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

/** The failure domains that the pool would have with one entry changed or, given null, gone. */
function domainsWith({ context: { pool } }: Volume, changed?: PoolStore, replacement?: StoreEntry | null): number {
  const domains = new Set<string>();
  for (const store of pool.stores.values()) {
    const entry = store === changed ? replacement : store.entry;
    if (!entry || entry.leaving) continue;
    if (store.isSwarm) for (const { id } of store.keepers) domains.add(`holder ${id}`);
    else domains.add(entry.domain === undefined ? `store ${store.id}` : `named ${entry.domain}`);
  }
  return domains.size;
}

export async function addStore(volume: Volume, newStore: NewStore): Promise<{ store: PoolStore; warnings: string[] }> {
  const { keyList, pool, coding, world } = volume.context;
  const { salt, ownerKey, ...cost } = keyList.settings.require('constants');
  const entry = entryFor(newStore);
  if (placeOf(entry.address) === volume.home.folder)
    throw new ScarfsError('usage', 'The home cannot be a store. Give a folder of its own.');
  const recruit = await Recruit.of(entry, volume.environment, world);
  let warnings: string[];
  try {
    await recruit.examine((label) => {
      if (!pool.stores.has(label.storeId.toString('hex'))) return label.salt.equals(fromHex(salt));
      throw new ScarfsError(
        'usage',
        `${recruit.name} is in this pool already. If it has moved, use \`scarfs store set\`.`,
      );
    });
    warnings = await recruit.enrol(
      { salt: fromHex(salt), cost, unitSizeBytes: coding.unitSizeBytes },
      fromHex(ownerKey),
    );
  } catch (error) {
    await recruit.withdraw();
    throw error;
  } finally {
    await recruit.close();
  }
  const store = pool.add(recruit.id, entry, recruit.isSwarm);
  await savePool(volume);
  return { store, warnings };
}

export async function setStore(volume: Volume, store: PoolStore, wanted: NewStore): Promise<void> {
  const { keyList, pool, coding, world } = volume.context;
  const before = store.entry;
  const entry = { ...entryFor(wanted), leaving: undefined };
  if (entry.domain !== before.domain && domainsWith(volume, store, entry) < coding.n) {
    throw new ScarfsError(
      'failed',
      `That would leave fewer than n = ${coding.n} failure domains. Add a store or lower n first.`,
    );
  }
  const reach = ({ address, credentials, bandwidthBytesPerS }: StoreEntry): string =>
    JSON.stringify([address, credentials, bandwidthBytesPerS]);
  if (entry.address !== before.address || entry.credentials !== before.credentials) {
    const backend = await contacting(entry.address, world, connect(entry, volume.environment));
    await contacting(entry.address, world, requireLabel(backend, store.id)).finally(() => backend.close());
  }
  pool.update(store, entry);
  if (reach(entry) !== reach(before)) await store.disconnect('its settings were changed');
  if (entry.domain !== before.domain) {
    const crowded = ({ holders, n }: Stripe): boolean => {
      const present = holders.slice(0, n).flatMap((id) => pool.holders.get(id) ?? []);
      return pool.countDomains(present) < present.length;
    };
    for (const id of await idsOf(volume, keyList.stripes.placed(), crowded)) keyList.moves.set(id, world.nowMs());
  }
  await savePool(volume);
}

export async function removeStore(volume: Volume, store: PoolStore, pace: Pace): Promise<MoveReport> {
  const { pool, coding } = volume.context;
  const left = domainsWith(volume, store, null);
  if (left < coding.n) {
    throw new ScarfsError(
      'failed',
      `Removing ${store.name} would leave ${left} failure domains, and n is ${coding.n}: redundancy would be lost. Add a store first, or lower n with \`scarfs store set -n N\`.`,
    );
  }
  pool.update(store, { ...store.entry, leaving: true });
  await volume.durability.persist(0);
  return volume.reshaping.run(() => drain(volume, store, pace));
}

export async function finishRemovals(volume: Volume, pace: Pace): Promise<void> {
  for (const store of [...volume.context.pool.stores.values()]) {
    if (store.entry.leaving) await volume.reshaping.run(() => drain(volume, store, pace));
  }
}

async function drain(volume: Volume, store: PoolStore, pace: Pace): Promise<MoveReport> {
  const { keyList, pool } = volume.context;
  if (!pool.stores.has(store.id)) return noMoves();
  await volume.commitAndCollect();
  await volume.scatter.settled();
  const isOnIt = ({ holders }: Stripe): boolean => store.holders.some(({ id }) => holders.includes(id));
  const report = await moveInBatches(
    volume,
    await idsOf(volume, keyList.stripes.placed(), isOnIt),
    'shift',
    'Draining',
    pace,
  );
  await volume.commitAndCollect();
  const stuck = await idsOf(volume, keyList.stripes.placed(), isOnIt);
  if (stuck.length > 0 || !store.entry.leaving) {
    const problem = `${store.name} stays in the pool until its last stripes have moved. ${report.problem ?? ''}`.trim();
    return { ...report, waiting: Math.max(0, stuck.length - report.unreadable), problem };
  }
  pool.remove(store);
  // Its share of the master key goes only once a head without it is in the pool.
  if (await savePool(volume)) {
    await Promise.all(store.holders.map((holder) => volume.publisher.clear(holder)));
    await Promise.all(store.holders.map((holder) => volume.shares.pins.clear(holder)));
    if (store.holders.some(({ writable }) => writable)) {
      const unlabel = store.store().then((backend) => backend.deleteLabel());
      await contacting(store.entry.address, volume.context.world, unlabel).catch(() => undefined);
    }
  }
  await store.disconnect('it was removed');
  return report;
}

export async function setCoding(volume: Volume, wanted: { k?: number; n?: number }, pace: Pace): Promise<MoveReport> {
  const { keyList, pool, coding } = volume.context;
  const { k = coding.k, n = coding.n } = wanted;
  const hasSwarm = [...pool.stores.values()].some(({ isSwarm }) => isSwarm);
  requireCoding(k, n, domainsWith(volume), hasSwarm);
  if (k !== coding.k || n !== coding.n) {
    // A new k brings a new master key. A lower n is how a dead store is left behind when there is no spare.
    if (k !== coding.k) await requireWholePool(volume, 'Changing k');
    if (pool.writableDomains() < n) {
      const problem = `n = ${n} needs as many stores that take writes, and ${pool.writableDomains()} do`;
      throw new ScarfsError('offline', `${problem} (${pool.describeTrouble()}). Bring them back, or choose a lower n.`);
    }
    // Buffers that files are filling have the size of the old stripes.
    volume.durability.flush();
    volume.backlog.closePack();
    keyList.settings.set('coding', { ...coding, k, n, recoding: true });
    await volume.durability.persist(0);
  }
  return finishRecoding(volume, pace);
}

export function finishRecoding(volume: Volume, pace: Pace): Promise<MoveReport> {
  return volume.reshaping.run(async () => {
    const { keyList, coding } = volume.context;
    if (!coding.recoding) return noMoves();
    if (keyList.settings.require('identity').threshold !== coding.k) await renewIdentity(volume);
    await volume.commitAndCollect();
    await volume.scatter.settled();
    const remaining = (): Promise<number[]> => idsOf(volume, keyList.stripes.codedOtherThan(coding.k, coding.n));
    const report = await moveInBatches(volume, await remaining(), 'shift', 'Recoding', pace);
    await volume.commitAndCollect();
    if ((await remaining()).length === 0 && volume.context.coding === coding)
      keyList.settings.set('coding', { ...coding, recoding: undefined });
    await volume.commitAndCollect();
    return report;
  });
}

/** A pool that takes no writes can be changed too: that is how it is mended. True if it has the change. */
async function savePool(volume: Volume): Promise<boolean> {
  await volume.durability.persist(0);
  volume.keys.save();
  await volume.refresh();
  volume.upkeep.wake();
  try {
    await volume.commitAndCollect();
    return true;
  } catch (error) {
    if (!isKind(error, 'offline', 'full')) throw error;
    return false;
  }
}
