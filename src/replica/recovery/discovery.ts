import { displayAddress } from '../../../stores/address.js';
import type { Store, StoreSpec, Token } from '../../../stores/store.js';
import { decodeLabel, idIn, type Label, mendLabel } from '../../codec/label.js';
import type { KdfCost } from '../../codec/passphrase.js';
import { isKind, messageOf, ScarfsError } from '../../errors.js';
import type { Environment } from '../../pool/environment.js';
import { Holder } from '../../pool/holder.js';
import { keeperCount } from '../../pool/pool.js';
import { connect, PoolStore, requireLabel, siteOf } from '../../pool/pool-store.js';
import { type World, within } from '../../world.js';
import type { BlobSource } from '../blob.js';

const CONTACT_LIMIT_MS = 20_000;
const MAX_N = 64;

/** With a label that is damaged or gone, only what a store gives shows whose it is. */
async function verify(store: PoolStore, backend: Store): Promise<Buffer | null> {
  return store.hasBadLabel ? null : requireLabel(backend, store.id);
}

/** A store that answers, and has no label that can be read. */
export interface Unlabelled {
  readonly spec: StoreSpec;
  readonly backend: Store;
  /** What is left of its id. */
  readonly id: string;
  /** As it stands in `problems`. */
  readonly problem: string;
  /** Whether the label is sound, and claims a later format. */
  readonly isLater: boolean;
}

/** The stores whose labels have one salt and unit size, read with no key-list to say what they are. */
export class Party implements BlobSource {
  stores: PoolStore[] = [];
  /** All that must be disconnected. */
  readonly enlisted: PoolStore[] = [];
  /** By the store's name: what its label says. */
  readonly costs = new Map<string, KdfCost>();

  constructor(
    readonly label: Label,
    private readonly world: World,
  ) {}

  get unitSizeBytes(): number {
    return this.label.unitSizeBytes;
  }

  /** Those that answer, after giving any that failed another chance. */
  async keepers(): Promise<Holder[]> {
    return this.awake(this.stores.flatMap(({ keepers }) => keepers));
  }

  async candidates(token: Token): Promise<Holder[]> {
    const lists = this.stores.map(async (store) => {
      if (!store.isSwarm) return store.holders;
      const keys = await (await store.store()).swarm?.nearest(token).catch(() => []);
      return [...new Set([...(keys ?? []).map((key) => this.holder(store, key)), ...store.holders])];
    });
    return this.awake((await Promise.all(lists)).flat());
  }

  /** Adds a store under this id. It takes the place of one at the same address. */
  enlist(id: string, spec: StoreSpec, backend: Store, members: readonly (string | null)[] = [null]): PoolStore {
    const store = new PoolStore(id, { ...spec, weight: 1 }, async () => backend);
    store.isSwarm = backend.swarm !== undefined;
    store.keepers = members.map((member) => this.holder(store, member));
    this.enlisted.push(store);
    this.stores = [...this.stores.filter(({ entry }) => entry.address !== spec.address), store];
    return store;
  }

  holder(store: PoolStore, member: string | null): Holder {
    let holder = store.holders.find((one) => one.member === member);
    if (!holder) {
      holder = new Holder(
        0,
        member,
        siteOf(store, member, (backend) => verify(store, backend)),
        this.world,
      );
      store.holders.push(holder);
    }
    return holder;
  }

  private async awake(holders: readonly Holder[]): Promise<Holder[]> {
    const asleep = holders.filter(
      ({ readable, member, nextProbeMs }) => !readable && (member === null || nextProbeMs <= this.world.steadyMs()),
    );
    await Promise.all(asleep.map((holder) => holder.probe(false, 0)));
    return holders.filter(({ readable }) => readable);
  }
}

export interface Discovery {
  /** Largest first. There is more than one if the stores belong to several volumes. */
  readonly parties: Party[];
  /** Why the other stores are of no use. */
  readonly problems: string[];
  readonly unlabelled: Unlabelled[];
  /** Why nothing was found, if nothing is: some label claims a later format. */
  readonly laterFormat?: ScarfsError;
}

const IF_LATER = ', or take the store out with `scarfs store remove`.';

/** Reads the labels of some stores, lets `use` look for a volume in them, and closes them. */
export async function discover<T>(
  specs: readonly StoreSpec[],
  environment: Environment,
  world: World,
  use: (discovery: Discovery) => Promise<T>,
): Promise<T> {
  const parties = new Map<string, Party>();
  const problems: string[] = [];
  const opened: PoolStore[] = [];
  const unlabelled: Unlabelled[] = [];
  let laterFormat: ScarfsError | undefined;
  const problemOf = ({ address }: StoreSpec, why: string): string =>
    `${displayAddress(address)}: ${why.replace(/\.$/, '')}`;
  const contact = async (spec: StoreSpec): Promise<void> => {
    const backend = await connect(spec, environment);
    opened.push(new PoolStore('', { ...spec, weight: 1 }, async () => backend));
    await opened.at(-1)?.store();
    const bytes = await backend.readLabel();
    let [label, isMended]: [Label | null, boolean] = [null, false];
    try {
      if (!bytes) throw new ScarfsError('damaged', 'it has no label');
      label = decodeLabel(bytes, `The label of ${displayAddress(spec.address)}`);
    } catch (error) {
      if (isKind(error, 'newer-format')) laterFormat = error;
      if (!isKind(error, 'damaged', 'newer-format') || backend.swarm) throw error;
      [label, isMended] = [bytes && error.kind === 'damaged' ? mendLabel(bytes) : null, true];
      if (!label) {
        unlabelled.push({
          spec,
          backend,
          id: idIn(bytes).toString('hex'),
          problem: problemOf(spec, error.message),
          isLater: error.kind !== 'damaged',
        });
        throw error.kind === 'damaged'
          ? error
          : new ScarfsError(error.kind, error.message.replace(/; nothing was changed\.$/, IF_LATER));
      }
    }
    const members = (await backend.swarm?.keepers(keeperCount(MAX_N))) ?? [null];
    const name = JSON.stringify([label.salt, label.unitSizeBytes]);
    const party = parties.get(name) ?? new Party(label, world);
    parties.set(name, party);
    party.costs.set(displayAddress(spec.address), label.cost);
    party.enlist(label.storeId.toString('hex'), spec, backend, members).hasBadLabel = isMended;
  };
  try {
    await Promise.all(
      specs.map(async (spec) => {
        const note = (why: string): number => problems.push(problemOf(spec, why));
        const contacting = contact(spec).catch((error: unknown) => note(messageOf(error)));
        if (!(await within(world, CONTACT_LIMIT_MS, contacting))) note('it does not answer');
      }),
    );
    return await use({
      parties: [...parties.values()].sort((a, b) => b.stores.length - a.stores.length),
      problems,
      unlabelled,
      laterFormat,
    });
  } finally {
    opened.push(...[...parties.values()].flatMap(({ enlisted }) => enlisted));
    await within(world, 5000, Promise.all(opened.map((store) => store.disconnect('the search is over'))));
  }
}
