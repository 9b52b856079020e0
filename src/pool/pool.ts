import { type Store, StoreError } from '../../stores/store.js';
import { isKind, messageOf, ScarfsError } from '../errors.js';
import type { HolderRow, KeyList } from '../keylist/keylist.js';
import type { Fork, StoreEntry } from '../keylist/settings.js';
import { type World, within } from '../world.js';
import type { Environment } from './environment.js';
import type { Hold } from './holder.js';
import { Holder, ignoreStoreError } from './holder.js';
import type { Proof } from './label-check.js';
import { checkLabel, isFromBeforeUpgrade, labelOf } from './label-check.js';
import { canWait } from './polling.js';
import { connect, PoolStore, requireLabel, siteOf } from './pool-store.js';

const LOOKUP_EVERY_MS = 60_000;
const LOOKUP_LIMIT_MS = 30_000;
/** `most` counts from the start of the probe, which several callers may share. */
const RETURN_WAIT_MS = { least: 1000, most: 15_000 };

/** The volume's stores and their holders, as the key-list records them and as they answer. */
export class Pool {
  readonly stores = new Map<string, PoolStore>();
  readonly holders = new Map<number, Holder>();
  private closed = false;

  constructor(
    private readonly keyList: KeyList,
    private readonly environment: Environment,
    private readonly world: World,
    readonly mayWrite: boolean,
    /** Called when a holder changes state. */
    private readonly onChange: (holder: Holder) => void,
    private readonly proof: Proof,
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
    for (const holder of store.holders) holder.hold = this.holdOn(holder);
  }

  /** Takes up the stores and holders that the key-list has been given behind its back. */
  reload(): void {
    const { stores, holders } = this.keyList;
    const rows = new Map([...holders.rows()].map((row) => [row.id, row]));
    for (const store of this.stores.values()) {
      const entry = stores.get(store.id);
      if (entry) store.entry = entry;
      else this.stores.delete(store.id);
      // A member of a swarm that this home met first may have another number with the writer.
      for (const holder of store.holders.splice(0)) {
        const row = rows.get(holder.id);
        if (entry && row?.storeId === store.id && row.member === holder.member) store.holders.push(holder);
        else this.holders.delete(holder.id);
      }
      if (!entry) void store.disconnect('it has left the pool');
    }
    for (const id of stores.names()) if (!this.stores.has(id)) this.attach(id, stores.require(id));
    for (const row of rows.values()) if (!this.holders.has(row.id)) this.attachHolder(row);
    for (const store of this.stores.values())
      store.keepers = store.keepers.map((keeper) => (keeper.member ? this.member(store, keeper.member) : keeper));
    for (const holder of this.holders.values()) holder.hold = this.holdOn(holder);
  }

  /** Null lifts it. */
  setFork(holder: Holder, fork: Fork | null): void {
    const { [holder.id]: _, ...others } = this.keyList.state.get('forks') ?? {};
    this.keyList.state.set('forks', fork ? { ...others, [holder.id]: fork } : others);
    holder.hold = this.holdOn(holder);
    this.onChange(holder);
  }

  setStarved(holder: Holder, starved: boolean): void {
    if (holder.starved === starved) return;
    holder.starved = starved;
    this.onChange(holder);
  }

  /** Its heads show nothing against writing to it. */
  vet(holder: Holder): void {
    if (holder.vetted) return;
    holder.vetted = true;
    this.onChange(holder);
  }

  /** Every holder on a device has its own note of that device's free space. */
  debit({ space }: Holder, sizeBytes: number): void {
    for (const other of this.holders.values()) if (other.space?.device === space?.device) other.debit(sizeBytes);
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

  get hasFullHolder(): boolean {
    return [...this.holders.values()].some(({ isFull }) => isFull);
  }

  /** How many units of a stripe could be placed now. */
  writableDomains(hasRoom: (holder: Holder) => boolean = () => true): number {
    return this.countDomains(
      [...this.holders.values()].filter((holder) => holder.writable && this.isStaying(holder) && hasRoom(holder)),
    );
  }

  /** The keepers that can be given a head and a copy of the replica now. */
  recordTakers(): Holder[] {
    return this.keepers().filter((holder) => holder.takesRecords);
  }

  /** The stores that something is wrong with, each with its reason. */
  troubled(): { name: string; problem: string; isFull: boolean }[] {
    return [...this.stores.values()]
      .filter(({ holders }) => holders.every(({ trouble }) => trouble))
      .map(({ name, holders, problem }) => ({
        name,
        problem: problem ?? holders[0]?.trouble?.problem ?? 'no member answers',
        isFull: holders.some(({ trouble }) => trouble?.state === 'full'),
      }));
  }

  /**
   * For a writer: a later scarfs may be at work on the volume, and this one might undo that. Nobody signs a label, so
   * a few stores that say so do not stop a change of the pool, and one that is being removed stops nothing.
   */
  requireKnownFormat(changesPool: boolean): void {
    const claimants = [...this.stores.values()].filter(({ laterFormat, entry }) => laterFormat && !entry.leaving);
    const [first] = claimants;
    const others = [...this.stores.values()].filter(
      ({ laterFormat, holders }) => !laterFormat && holders.some(({ readable }) => readable),
    );
    if (!first || (changesPool && claimants.length <= others.length)) return;
    throw new ScarfsError(
      'newer-format',
      `${first.name}: ${first.laterFormat?.message} If the store is not to be trusted, take it out with \`scarfs store remove\`.`,
    );
  }

  describeTrouble(): string {
    return this.troubled()
      .map(({ name, problem }) => `${name}: ${problem.replace(/\.$/, '')}`)
      .join('; ');
  }

  probe(holder: Holder): Promise<void> {
    return this.closed
      ? Promise.resolve()
      : holder.probe(this.mayWrite, this.keyList.settings.require('coding').unitSizeBytes);
  }

  /** For a holder that shows none of its pins. Throws if it is another store's disk under this one's label. */
  async doubtLabel(holder: Holder): Promise<void> {
    const store = this.storeOf(holder);
    if (!store || holder.member !== null) return;
    store.isLabelDoubted = true;
    await holder.check();
  }

  get hasRemote(): boolean {
    return [...this.holders.values()].some(({ site }) => site.remote);
  }

  /** Asks every store, or only those whose turn it is. Remote ones are spared if the volume is idle since `usedMs`. */
  async probeAll(which: 'all' | 'due' = 'all', usedMs = Number.POSITIVE_INFINITY): Promise<void> {
    const nowMs = this.world.steadyMs();
    const byMs = which === 'all' ? Number.POSITIVE_INFINITY : nowMs;
    const isDue = ({ nextProbeMs, site, askedMs, failingSinceMs }: Holder): boolean =>
      nextProbeMs <= byMs && !(site.remote && canWait({ nowMs, askedMs, usedMs, failingSinceMs }));
    await Promise.all(
      [...this.stores.values()].map(async (store) => {
        const isSettled = !store.problem && canWait({ nowMs, askedMs: store.lookedUpMs, usedMs });
        if (store.isSwarm && store.nextLookupMs <= byMs && !isSettled) await this.findKeepers(store);
        await Promise.all(store.holders.filter(isDue).map((one) => this.probeBriefly(one)));
      }),
    );
  }

  async close(): Promise<void> {
    this.closed = true;
    const closing = [...this.stores.values()].map((store) => store.disconnect('the volume is closed'));
    await within(this.world, 5000, Promise.all(closing));
  }

  /** A remote store that has failed may time out again, so its probe goes on with nobody waiting. */
  private async probeBriefly(holder: Holder): Promise<void> {
    const probing = this.probe(holder);
    if (!holder.site.remote || holder.readable || holder.failingSinceMs === null) return probing;
    const leftMs = holder.askedMs + RETURN_WAIT_MS.most - this.world.steadyMs();
    await within(this.world, Math.max(RETURN_WAIT_MS.least, leftMs), probing);
  }

  private holdOn(holder: Holder): Hold | null {
    if (this.storeOf(holder)?.laterFormat) return 'later-format';
    if (this.storeOf(holder)?.entry.detached) return 'detached';
    return this.keyList.state.get('forks')?.[holder.id] ? 'fork' : null;
  }

  private async verify(store: PoolStore, holder: Holder, backend: Store): Promise<Buffer | null> {
    const label = labelOf(this.keyList, store.id);
    let claim: ScarfsError | null = null;
    const contents = {
      areOurs: () => this.proof(backend, holder),
      belie: async (storeId: string) => {
        const other = this.stores.get(storeId)?.holders.find(({ member }) => member === null);
        return other !== undefined && !(await this.proof(backend, other));
      },
    };
    const found = await checkLabel(backend, label, contents, (error) => (claim = error)).finally(() => {
      store.laterFormat = claim;
      holder.hold = this.holdOn(holder);
    });
    if (store.isLabelDoubted && found) await this.requireOwnObjects(holder, backend);
    store.isLabelDoubted = false;
    store.hasBadLabel = found === null;
    if ((found && !isFromBeforeUpgrade(found, this.keyList)) || !this.mayWrite || holder.hold) return found;
    const isWritten = await backend.writeLabel(label).then(() => true, ignoreStoreError);
    if (isWritten) store.hasBadLabel = false;
    return found && isWritten ? label : found;
  }

  private async requireOwnObjects(holder: Holder, backend: Store): Promise<void> {
    if (await this.proof(backend, holder)) return;
    for (const other of [...this.holders.values()].filter((one) => one !== holder && one.member === null)) {
      if (!(await this.proof(backend, other))) continue;
      throw new StoreError(
        'refused',
        `it has the right label, but the objects of ${other.site.name}. Are two disks or addresses mixed up?`,
      );
    }
  }

  private async findKeepers(store: PoolStore): Promise<void> {
    store.lookedUpMs = this.world.steadyMs();
    store.nextLookupMs = store.lookedUpMs + LOOKUP_EVERY_MS;
    const lookUp = async (): Promise<void> => {
      const backend = await store.store();
      const label = await requireLabel(backend, store.id);
      const keys = (await backend.swarm?.keepers(keeperCount(this.keyList.settings.require('coding').n))) ?? [];
      if (this.closed) return;
      const before = store.keepers;
      store.keepers = keys.map((key) => this.member(store, key));
      store.problem = store.laterFormat = null;
      // The first lookup counts too: members also come and go while the volume is closed.
      const changed = store.keepers.some((keeper) => !before.includes(keeper));
      const isStale = isFromBeforeUpgrade(label, this.keyList);
      if ((changed || isStale) && this.mayWrite && !store.entry.detached)
        await backend.writeLabel(isStale ? labelOf(this.keyList, store.id) : label);
    };
    const noted = lookUp().catch((error: unknown) => {
      store.problem = messageOf(error);
      if (isKind(error, 'newer-format')) store.laterFormat = error;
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
    const { state } = this.keyList;
    const site = siteOf(store, member, (backend) => this.verify(store, holder, backend));
    const holder: Holder = new Holder(id, member, site, this.world, {
      onChange: (one) => this.closed || this.onChange(one),
      onPut: (one, sizeBytes) => this.debit(one, sizeBytes),
      onRefusals: (one) => {
        if (!this.keyList.database.failure) state.set('refusals', { ...state.get('refusals'), [id]: one.refusals });
      },
    });
    holder.refusals = state.get('refusals')?.[id] ?? {};
    holder.starved = state.get('ballast')?.[id]?.[2] ?? false;
    holder.hold = this.holdOn(holder);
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
