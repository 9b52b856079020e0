/** What a store goes through before it joins a pool. */
import { existsSync, realpathSync, rmdirSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { absoluteAddress, displayAddress, isService, localPath } from '../../stores/address.js';
import { type Store, StoreError } from '../../stores/store.js';
import { decodeLabel, encodeLabel, type Label, STORE_ID_BYTES } from '../codec/label.js';
import { messageOf, ScarfsError } from '../errors.js';
import type { StoreEntry } from '../keylist/settings.js';
import { type World, within } from '../world.js';
import { DEFAULT_BUDGET_BYTES_PER_DAY, type Environment, type NewStore } from './environment.js';
import { keeperCount } from './pool.js';
import { connect } from './pool-store.js';
import { inTime } from './time-limit.js';

/** Resolves symlinks in as much of the path as exists. */
export function realPath(path: string): string {
  return existsSync(path) ? realpathSync(path) : join(realPath(dirname(path)), basename(path));
}

/** Equal for two addresses that are plainly one store. */
export function placeOf(address: string): string {
  const path = localPath(address);
  return path === null ? address : realPath(path);
}

export function entryFor({ address, weight = 1, budgetBytesPerDay, ...rest }: NewStore): StoreEntry {
  if (!(weight > 0 && Number.isFinite(weight)))
    throw new ScarfsError('usage', `A weight must be above 0, not ${weight}.`);
  return { ...rest, address: absoluteAddress(address), weight, budgetBytesPerDay: budgetBytesPerDay ?? undefined };
}

/** For a store that is to join a pool. */
export function newEntryFor(store: NewStore): StoreEntry {
  const entry = entryFor(store);
  const takesDefault = store.budgetBytesPerDay === undefined && isService(entry.address);
  return takesDefault ? { ...entry, budgetBytesPerDay: DEFAULT_BUDGET_BYTES_PER_DAY } : entry;
}

/** Runs a request to a store that is not in the pool, with a time limit and an error that names it. */
export async function contacting<T>(address: string, world: World, request: Promise<T>, store?: Store): Promise<T> {
  try {
    return await inTime(world, request, store);
  } catch (cause) {
    if (cause instanceof ScarfsError) throw cause;
    const reason = messageOf(cause);
    // A store of the user's own may name itself with no subject.
    const namesIt =
      (cause instanceof StoreError && cause.subject !== undefined) ||
      reason.includes(`The store ${displayAddress(address)} `);
    const message = namesIt ? reason : `The store ${displayAddress(address)} cannot be used: ${reason}`;
    throw new ScarfsError('failed', message, { cause });
  }
}

/** No more than the unit of a trial. A listing is no proof, so this only chooses the advice. */
async function holdsNextToNothing({ listing }: Store): Promise<boolean> {
  let units = 0;
  try {
    for await (const names of listing?.names() ?? []) {
      units += names.length;
      if (units > 1) return false;
    }
    return listing !== undefined;
  } catch {
    return false;
  }
}

/** Tries a put, a get and a delete. */
async function tryOut(store: Store, world: World, unitSizeBytes: number): Promise<void> {
  const [token, unit, back] = [world.randomBytes(32), world.randomBytes(unitSizeBytes), Buffer.alloc(unitSizeBytes)];
  try {
    await store.put(token, unit);
    if ((await store.get(token, back)) !== 'found' || !back.equals(unit))
      throw new Error('it does not give back what was put.');
  } catch (error) {
    await store.delete([token]).catch(() => undefined);
    throw error;
  }
  await store.delete([token]);
  await store.flush();
}

export class Recruit {
  readonly id: string;
  /** How many failure domains it brings, unless it shares one. */
  members = 1;
  private labelled = false;
  private readonly firstMissingFolder: string | null = null;

  private constructor(
    readonly entry: StoreEntry,
    private readonly store: Store,
    private readonly world: World,
  ) {
    this.id = world.randomBytes(STORE_ID_BYTES).toString('hex');
    for (let path = localPath(entry.address); path !== null && !existsSync(path); path = dirname(path)) {
      this.firstMissingFolder = path;
    }
  }

  static async of(entry: StoreEntry, environment: Environment, world: World): Promise<Recruit> {
    return new Recruit(entry, await contacting(entry.address, world, connect(entry, environment)), world);
  }

  get name(): string {
    return displayAddress(this.entry.address);
  }

  get isSwarm(): boolean {
    return this.store.swarm !== undefined;
  }

  /** Writes nothing. `mayReplace` can let a label go that an interrupted `store add` left. */
  examine(mayReplace: (label: Label) => boolean = () => false): Promise<void> {
    return this.ask(async ({ store }) => {
      const label = await store.readLabel();
      if (label && !mayReplace(decodeLabel(label, `The label in ${this.name}`))) {
        const wayOut = (await holdsNextToNothing(store))
          ? 'It lists next to nothing but its label, as an `init` that was cut short leaves it. If no volume uses it, ' +
            'delete the object `label` in it and try again.'
          : 'Use `scarfs recover` to open that volume, or give an empty store.';
        throw new ScarfsError('failed', `${this.name} is already in use: it belongs to a volume. ${wayOut}`);
      }
      if (store.swarm) this.members = (await store.swarm.keepers(keeperCount(32))).length;
    });
  }

  /** Labels the store, and tries it out. Returns its warnings. */
  enrol(label: Omit<Label, 'storeId'>, ownerKey: Buffer): Promise<string[]> {
    return this.ask(async ({ store, world }) => {
      store.bind?.(ownerKey);
      // A key that may not delete could not take the label back. Most services refuse it even what is absent.
      const isTriedFirst = isService(this.entry.address);
      if (isTriedFirst) {
        await store.delete([world.randomBytes(32)]);
        await tryOut(store, world, label.unitSizeBytes);
      }
      const present = await store.readLabel();
      if (present && !decodeLabel(present).salt.equals(label.salt))
        throw new ScarfsError('failed', `${this.name} was taken by another volume meanwhile.`);
      this.labelled = true;
      await store.writeLabel(encodeLabel({ ...label, storeId: Buffer.from(this.id, 'hex') }));
      if (!isTriedFirst) await tryOut(store, world, label.unitSizeBytes);
      return ((await store.warnings?.()) ?? []).map((warning) => `${this.name}: ${warning}`);
    });
  }

  /** False if a later label has replaced this one, which shows that two addresses are one store. */
  keptItsLabel(): Promise<boolean> {
    return this.ask(async ({ store }) => {
      const label = await store.readLabel();
      return label !== null && decodeLabel(label).storeId.toString('hex') === this.id;
    });
  }

  /** Leaves the store as it was found, as far as it answers. */
  async withdraw(): Promise<void> {
    if (this.labelled) await this.ask(({ store }) => store.deleteLabel()).catch(() => undefined);
    const first = this.firstMissingFolder;
    try {
      for (let path = localPath(this.entry.address); path && first && path.startsWith(first); path = dirname(path))
        rmdirSync(path);
    } catch {
      // It was never made, or another store is in it.
    }
  }

  async close(): Promise<void> {
    await within(this.world, 5000, this.store.close());
  }

  private ask<T>(request: (parts: { store: Store; world: World }) => Promise<T>): Promise<T> {
    return contacting(this.entry.address, this.world, request({ store: this.store, world: this.world }), this.store);
  }
}
