import { displayAddress, localPath } from '../../stores/address.js';
import { openStore } from '../../stores/open.js';
import { type Store, StoreError, type StoreSpec } from '../../stores/store.js';
import { decodeLabel } from '../codec/label.js';
import { isKind, messageOf, ScarfsError } from '../errors.js';
import type { HolderRow, KeyList } from '../keylist/keylist.js';
import type { StoreEntry } from '../keylist/settings.js';
import type { Traffic } from '../reports.js';
import { type World, within } from '../world.js';
import type { Environment } from './environment.js';
import { Holder, type HolderSite } from './holder.js';

export async function connect(spec: StoreSpec, environment: Environment): Promise<Store> {
  return environment.openStore?.(spec) ?? (await openStore(spec));
}

/** Throws unless the store carries the label with this id. */
export async function requireLabel(store: Store, storeId: string): Promise<Buffer> {
  const label = await store.readLabel();
  if (!label) throw new StoreError('unavailable', 'it has no label. Is its disk unplugged?');
  if (decodeLabel(label, 'its label').storeId.toString('hex') !== storeId) {
    throw new StoreError('refused', 'it has the label of another store. Are two disks or addresses mixed up?');
  }
  return label;
}

/** One entry of the pool, and the connection to it. */
export class PoolStore {
  readonly traffic: Traffic = { gets: 0, puts: 0, deletes: 0, bytesRead: 0, bytesWritten: 0 };
  /** One, or the members of a swarm that have been met. */
  readonly holders: Holder[] = [];
  /** Where pins go: its one holder, or a swarm's keepers. */
  keepers: Holder[] = [];
  isSwarm = false;
  /** Why a swarm cannot be reached. */
  problem: string | null = null;
  nextLookupMs = 0;
  private connection: Promise<Store> | null = null;

  constructor(
    readonly id: string,
    public entry: StoreEntry,
    private readonly open: (spec: StoreSpec) => Promise<Store>,
  ) {}

  get name(): string {
    return displayAddress(this.entry.address);
  }

  store(): Promise<Store> {
    this.connection ??= this.open(this.entry).catch((error: unknown) => {
      this.connection = null;
      throw error;
    });
    return this.connection;
  }

  async disconnect(why: string): Promise<void> {
    const { connection } = this;
    this.connection = null;
    for (const holder of this.holders) holder.cutOff(why);
    await connection?.then((store) => store.close()).catch(() => undefined);
  }
}

const LOOKUP_EVERY_MS = 60_000;
const LOOKUP_LIMIT_MS = 30_000;

/** The volume's stores and their holders, as the key-list records them and as they answer. */
export class Pool {
  readonly stores = new Map<string, PoolStore>();
  readonly holders = new Map<number, Holder>();
  /** Below this much free space a holder counts as full. */
  reserveBytes = 0;
  private closed = false;

  constructor(
    private readonly keyList: KeyList,
    private readonly environment: Environment,
    private readonly world: World,
    private readonly mayWrite: boolean,
    /** Called when a holder changes state. */
    private readonly onChange: (holder: Holder) => void,
  ) {
    for (const id of keyList.stores.names()) this.attach(id, keyList.stores.require(id));
    for (const row of keyList.holders.rows()) this.attachHolder(row);
  }

  add(id: string, entry: StoreEntry, isSwarm: boolean): PoolStore {
    this.keyList.stores.set(id, entry);
    const store = this.attach(id, entry);
    if (!isSwarm) this.enlist(store, null);
    return store;
  }

  update(store: PoolStore, entry: StoreEntry): void {
    this.keyList.stores.set(store.id, entry);
    store.entry = entry;
  }

  /** Leaves it connected. The holders' rows stay, so that their ids are not used again. */
  remove(store: PoolStore): void {
    this.keyList.stores.remove(store.id);
    this.stores.delete(store.id);
    for (const holder of store.holders) this.holders.delete(holder.id);
  }

  member(store: PoolStore, key: string): Holder {
    return store.holders.find(({ member }) => member === key) ?? this.enlist(store, key);
  }

  storeOf(holder: Holder): PoolStore | undefined {
    return this.stores.get(holder.site.storeId);
  }

  domainOf(holder: Holder): string {
    const named = holder.member === null ? this.storeOf(holder)?.entry.domain : undefined;
    return named === undefined ? `holder ${holder.id}` : `named ${named}`;
  }

  countDomains(holders: Iterable<Holder>): number {
    return new Set([...holders].map((holder) => this.domainOf(holder))).size;
  }

  keepers(): Holder[] {
    return [...this.stores.values()].flatMap((store) => store.keepers);
  }

  isStaying(holder: Holder): boolean {
    const store = this.storeOf(holder);
    return store !== undefined && !store.entry.leaving;
  }

  /** How many units of a stripe could be placed now. */
  writableDomains(hasRoom: (holder: Holder) => boolean = () => true): number {
    return this.countDomains(
      [...this.holders.values()].filter((holder) => holder.writable && this.isStaying(holder) && hasRoom(holder)),
    );
  }

  /** The stores that take no writes, each with its reason. */
  troubled(): { name: string; problem: string }[] {
    return [...this.stores.values()]
      .filter(({ holders }) => !holders.some((holder) => holder.writable))
      .map(({ name, holders, problem }) => ({ name, problem: problem ?? holders[0]?.problem ?? 'no member answers' }));
  }

  /** A later scarfs has been at the volume, and this one might undo its work on the other stores. */
  requireKnownFormat(): void {
    for (const { cause, site } of this.holders.values()) {
      if (isKind(cause, 'newer-format')) {
        throw new ScarfsError(
          cause.kind,
          `${site.name}: ${cause.message} If the store is not to be trusted, disconnect it.`,
        );
      }
    }
  }

  describeTrouble(): string {
    return this.troubled()
      .map(({ name, problem }) => `${name}: ${problem.replace(/\.$/, '')}`)
      .join('; ');
  }

  probe(holder: Holder): Promise<void> {
    return this.closed ? Promise.resolve() : holder.probe(this.mayWrite, this.reserveBytes);
  }

  /** Asks every store, or only those whose turn it is. */
  async probeAll(which: 'all' | 'due' = 'all'): Promise<void> {
    const byMs = which === 'all' ? Number.POSITIVE_INFINITY : this.world.steadyMs();
    await Promise.all(
      [...this.stores.values()].map(async (store) => {
        if (store.isSwarm && store.nextLookupMs <= byMs) await this.findKeepers(store);
        await Promise.all(store.holders.filter(({ nextProbeMs }) => nextProbeMs <= byMs).map((one) => this.probe(one)));
      }),
    );
  }

  async close(): Promise<void> {
    this.closed = true;
    const closing = [...this.stores.values()].map((store) => store.disconnect('the volume is closed'));
    await within(this.world, 5000, Promise.all(closing));
  }

  private async findKeepers(store: PoolStore): Promise<void> {
    store.nextLookupMs = this.world.steadyMs() + LOOKUP_EVERY_MS;
    const lookUp = async (): Promise<void> => {
      const backend = await store.store();
      const label = await requireLabel(backend, store.id);
      const keys = (await backend.swarm?.keepers(keeperCount(this.keyList.settings.require('coding').n))) ?? [];
      if (this.closed) return;
      const before = store.keepers;
      store.keepers = keys.map((key) => this.member(store, key));
      store.problem = null;
      // The first lookup counts too: members also come and go while the volume is closed.
      const changed = store.keepers.some((keeper) => !before.includes(keeper));
      if (changed && this.mayWrite) await backend.writeLabel(label);
    };
    const noted = lookUp().catch((error: unknown) => {
      store.problem = messageOf(error);
      store.nextLookupMs = this.world.steadyMs() + 5000;
    });
    await within(this.world, LOOKUP_LIMIT_MS, noted);
  }

  private attach(id: string, entry: StoreEntry): PoolStore {
    const store = new PoolStore(id, entry, async (spec) => {
      if (this.closed) throw new StoreError('unavailable', 'the volume is closed');
      const backend = await connect(spec, this.environment);
      backend.bind?.(Buffer.from(this.keyList.settings.require('constants').ownerKey, 'hex'));
      return backend;
    });
    // Only a swarm has no holder of its own.
    store.isSwarm = true;
    this.stores.set(id, store);
    return store;
  }

  private enlist(store: PoolStore, member: string | null): Holder {
    const row = { id: this.keyList.holders.counter()() + 1, storeId: store.id, member };
    this.keyList.holders.put(row, 'chore');
    return this.attachHolder(row) as Holder;
  }

  private attachHolder({ id, storeId, member }: HolderRow): Holder | undefined {
    const store = this.stores.get(storeId);
    if (!store) return undefined;
    const holder = new Holder(id, member, siteOf(store, member), this.world, {
      onChange: (one) => this.closed || this.onChange(one),
      onPut: ({ space }, sizeBytes) => {
        // Every holder on a device has its own note of that device's free space.
        for (const other of this.holders.values()) if (other.space?.device === space?.device) other.debit(sizeBytes);
      },
    });
    this.holders.set(id, holder);
    store.holders.push(holder);
    if (member === null) {
      store.isSwarm = false;
      store.keepers = [holder];
    }
    return holder;
  }
}

export function keeperCount(n: number): number {
  return Math.max(2 * n, 16);
}

export function siteOf(owner: PoolStore, member: string | null): HolderSite {
  return {
    storeId: owner.id,
    traffic: owner.traffic,
    get name() {
      return member === null ? owner.name : `${owner.name} member ${member.slice(0, 12)}`;
    },
    get remote() {
      return localPath(owner.entry.address) === null;
    },
    async store() {
      const store = await owner.store();
      return member === null || !store.swarm ? store : store.swarm.member(member);
    },
    // A member is known by the key that its stream proves.
    verify: (store) => (member === null ? requireLabel(store, owner.id) : Promise.resolve(null)),
  };
}
