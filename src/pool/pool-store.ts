import { displayAddress, localPath } from '../../stores/address.js';
import { seenFrom } from '../../stores/earlier.js';
import { openStore } from '../../stores/open.js';
import type { Store, StoreSpec } from '../../stores/store.js';
import { StoreError } from '../../stores/store.js';
import { decodeLabel } from '../codec/label.js';
import type { ScarfsError } from '../errors.js';
import type { StoreEntry } from '../keylist/settings.js';
import type { Traffic } from '../reports.js';
import type { Environment } from './environment.js';
import type { Holder, HolderSite } from './holder.js';

export async function connect(spec: StoreSpec, environment: Environment): Promise<Store> {
  const store = environment.openStore?.(spec) ?? (await openStore(spec));
  return environment.viewpoint ? seenFrom(environment.viewpoint, store) : store;
}

/** Throws unless the store carries the label with this id. */
export async function requireLabel(store: Store, storeId: string): Promise<Buffer> {
  return requireId(await store.readLabel(), storeId);
}

export function requireId(label: Buffer | null, storeId: string): Buffer {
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
  lookedUpMs = Number.NEGATIVE_INFINITY;
  /** It has shown by its contents that it is ours. */
  hasBadLabel = false;
  /** Its label counts again once its contents have been found to be no other store's. */
  isLabelDoubted = false;
  /** Set while its label claims a later format. It is then only read. */
  laterFormat: ScarfsError | null = null;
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

export function siteOf(owner: PoolStore, member: string | null, verify: HolderSite['verify']): HolderSite {
  return {
    storeId: owner.id,
    traffic: owner.traffic,
    get name() {
      return member === null ? owner.name : `${owner.name} member ${member.slice(0, 12)}`;
    },
    get remote() {
      return localPath(owner.entry.address) === null;
    },
    get hasBadLabel() {
      return owner.hasBadLabel;
    },
    async store() {
      const store = await owner.store();
      return member === null || !store.swarm ? store : store.swarm.member(member);
    },
    // A member is known by the key that its stream proves.
    verify: (store) => (member === null ? verify(store) : Promise.resolve(null)),
  };
}
