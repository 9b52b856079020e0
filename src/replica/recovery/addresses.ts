/** Gives a key-list that has come out of the pool the addresses at which its stores were found. */
import { displayAddress } from '../../../stores/address.js';
import type { StoreSpec } from '../../../stores/store.js';
import { fromHex } from '../../codec/keys.js';
import type { KeyList } from '../../keylist/keylist.js';
import type { StoreEntry } from '../../keylist/settings.js';
import { placeOf } from '../../pool/enrol.js';
import type { Environment } from '../../pool/environment.js';
import { type Holder, ignoreStoreError } from '../../pool/holder.js';
import { connect, type PoolStore, requireLabel } from '../../pool/pool-store.js';
import type { World } from '../../world.js';
import { within } from '../../world.js';
import { type Head, newestFirst } from '../head.js';
import { anchorTrail } from '../identity.js';
import type { Pin } from '../trail.js';
import { getPin } from '../trail.js';
import type { Discovery, Party } from './discovery.js';
import { suspectIfIncomplete } from './incomplete-copy.js';

const CONTACT_LIMIT_MS = 10_000;

/** A store as a home knew it. It keeps this address even if it does not answer now. */
export type KnownStore = StoreSpec & { id?: string; detached?: boolean };

/**
 * Gives each store that had no label, or was `silent` under the one that it has, the id under which it has an anchor. Leaves out
 * the unlabelled that have none.
 */
export async function identifyStores(
  keyList: KeyList,
  party: Party,
  { unlabelled }: Discovery,
  silent: readonly Holder[],
): Promise<void> {
  const { passphrase, recovery, edition } = keyList.settings.require('identity');
  const pins = [passphrase, recovery].map(
    (recipient): Pin => ({ trail: anchorTrail(recipient), level: 0, number: edition }),
  );
  const unit = Buffer.allocUnsafeSlow(party.unitSizeBytes);
  for (const store of party.stores) {
    const holder = store.keepers[0];
    const isNameless =
      !keyList.stores.get(store.id) && unlabelled.some(({ spec }) => spec.address === store.entry.address);
    if (!holder || !(isNameless || silent.includes(holder))) continue;
    if (isNameless) party.stores = party.stores.filter((other) => other !== store);
    for (const id of keyList.stores.names().filter((other) => other !== store.id)) {
      const site = { id: 0, identity: fromHex(id), get: holder.get.bind(holder) };
      for (const pin of pins)
        if ((await getPin(site, pin, unit).catch(ignoreStoreError))?.record)
          party.enlist(id, store.entry, await store.store()).hasBadLabel = true;
    }
  }
}

/** Of the stores that have one id, as an old copy of one has, all but the one with the newest head, each with that one. */
export function findDoubles({ stores }: Party, headsOn: ReadonlyMap<Holder, Head[]>): Map<PoolStore, PoolStore> {
  const ranked = stores
    .flatMap((store) => store.holders.flatMap((holder) => headsOn.get(holder) ?? []).map((head) => ({ store, head })))
    .sort((a, b) => newestFirst(a.head, b.head) || a.store.name.localeCompare(b.store.name))
    .map(({ store }) => store);
  const bestFor = ({ id }: PoolStore): PoolStore => [...ranked, ...stores].find((one) => one.id === id) as PoolStore;
  return new Map(stores.filter((store) => bestFor(store) !== store).map((store) => [store, bestFor(store)]));
}

const namesOf = (stores: readonly PoolStore[]): string => stores.map(({ name }) => name).join(', ');

const isOwnHome = (known: readonly KnownStore[]): boolean => known.some(({ id }) => id);

/** Whether the key-list has another place for this store. */
export function isElsewhere({ stores }: KeyList, id: string, address: string): boolean {
  const recorded = stores.get(id)?.address ?? address;
  return recorded !== address && placeOf(recorded) !== placeOf(address);
}

type Bypassed = Record<'untouched' | 'silent' | 'bystanders', string[]>;

/**
 * The stores that the head's writer reached at other addresses, and so perhaps as copies. The `untouched` bear no
 * trace of that writer. The `silent` cannot be asked. The `bystanders` are the others that it has not written to: with
 * the untouched, they may be all that is left of the volume that was copied.
 */
export function findBypassed(
  keyList: KeyList,
  party: Party,
  { stores: known, ownTerm = Number.POSITIVE_INFINITY }: { stores: readonly KnownStore[]; ownTerm?: number },
  { term }: Head,
  headsOn: ReadonlyMap<Holder, Head[]>,
): Bypassed {
  const found: Bypassed = { untouched: [], silent: [], bystanders: [] };
  const given = party.stores.map(({ id, entry }): KnownStore => ({ id, address: entry.address }));
  for (const { id, address, detached } of isOwnHome(known) ? known : given) {
    if (!id || detached || !keyList.stores.get(id)) continue;
    const holders = party.stores.find((store) => store.id === id)?.holders ?? [];
    const heads = holders.flatMap((holder) => headsOn.get(holder) ?? []);
    if (heads.some((head) => head.term >= term)) continue;
    if (!isElsewhere(keyList, id, address)) found.bystanders.push(id);
    else if (heads.length > 0) found.untouched.push(id);
    else if (term > ownTerm) found.silent.push(id);
  }
  return found.untouched.length > 0 ? found : { ...found, bystanders: [] };
}

/** Call when the key-list has this home's addresses. Returns what to tell the user. */
export function detachBypassed({ stores }: KeyList, ids: readonly string[]): string {
  for (const id of ids) stores.set(id, { ...stores.require(id), detached: true });
  const names = ids.map((id) => displayAddress(stores.require(id).address)).join(', ');
  return `A newer state was written without ${names}, through other addresses that may be copies. Those stores are left as they are, and stay detached if this home takes that state over.`;
}

async function isStillThere(entry: StoreEntry, id: string, environment: Environment, world: World): Promise<boolean> {
  let isThere = false;
  const ask = async (): Promise<void> => {
    const backend = await connect(entry, environment);
    await requireLabel(backend, id)
      .then(() => (isThere = true))
      .finally(() => backend.close());
  };
  await within(world, CONTACT_LIMIT_MS, ask());
  return isThere;
}

/**
 * Stores at new addresses may be copies, and the others would then belong to a volume that lives on. So those that
 * were not given are detached, and if an original is still there, so are all that have not moved. Warns if that cannot
 * be told, and of a copy that is incomplete.
 */
export async function settleAddresses(
  keyList: KeyList,
  party: Party,
  known: readonly KnownStore[],
  environment: Environment,
  world: World,
): Promise<string[]> {
  const { stores } = keyList;
  const moved = isOwnHome(known) ? [] : party.stores.filter(({ id, entry }) => isElsewhere(keyList, id, entry.address));
  const originals = await Promise.all(moved.map(({ id }) => isStillThere(stores.require(id), id, environment, world)));
  for (const id of stores.names()) {
    const recorded = stores.require(id);
    const found = party.stores.find((store) => store.id === id);
    const own = known.find((store) => store.id === id);
    const { address, credentials = recorded.credentials } = found?.entry ?? own ?? recorded;
    const isDoubtful = found ? originals.includes(true) && !moved.includes(found) : moved.length > 0;
    // To give a store is not to say that no other volume lives on it.
    const wasDetached = recorded.detached && !own;
    stores.set(id, {
      ...recorded,
      address,
      credentials,
      detached: (own && !found ? own.detached : isDoubtful || wasDetached) || undefined,
    });
  }
  const unmoved = party.stores.filter(
    (store) => !moved.includes(store) && stores.get(store.id) && !stores.require(store.id).detached,
  );
  const incomplete = (await Promise.all(moved.map((store) => suspectIfIncomplete(keyList, world, store)))).flat();
  if (moved.length === 0 || unmoved.length === 0 || originals.includes(true)) return incomplete;
  return [
    ...incomplete,
    `Some stores are at new addresses (${namesOf(moved)}). If they are copies, only read from this home: a take-over would also write to ${namesOf(unmoved)}.`,
  ];
}
