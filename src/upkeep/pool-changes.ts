import { fromHex } from '../codec/keys.js';
import { ignoreRefusal, isKind, ScarfsError } from '../errors.js';
import type { HomeKeys } from '../home/home-keys.js';
import { suspect } from '../keylist/keylist.js';
import type { StoreEntry } from '../keylist/settings.js';
import type { Stripe } from '../keylist/stripes.js';
import type { Ballast } from '../pool/ballast.js';
import { requireCoding } from '../pool/coding.js';
import { contacting, entryFor, newEntryFor, placeOf, Recruit, realPath } from '../pool/enrol.js';
import type { Environment, NewStore } from '../pool/environment.js';
import type { Holder } from '../pool/holder.js';
import type { Pool } from '../pool/pool.js';
import type { PoolStore } from '../pool/pool-store.js';
import { connect, requireLabel } from '../pool/pool-store.js';
import type { Publisher } from '../replica/publisher.js';
import { requireNoFork } from '../replica/recovery/former-store.js';
import { suspectIfIncomplete } from '../replica/recovery/incomplete-copy.js';
import type { Replica } from '../replica/replica.js';
import type { MoveReport } from '../reports.js';
import type { SharePins } from '../shares/share-pins.js';
import type { Context } from '../stripes/context.js';
import type { Backlog } from '../stripes/writing/backlog.js';
import type { Durability } from '../stripes/writing/durability.js';
import type { Scatter } from '../stripes/writing/scatter.js';
import { Serial } from '../turns.js';
import type { BulkMoves } from './bulk-moves.js';
import { idsOf, type Pace } from './bulk-moves.js';
import type { KeyChange, NewSecrets } from './key-change.js';
import { noMoves } from './mover.js';
import { requireNoOlderState } from './older-places.js';
import type { Verifier } from './verifier.js';

/** The failure domains that the pool would have with one entry changed or, given null, gone. */
function domainsWith(pool: Pool, changed?: PoolStore, replacement?: StoreEntry | null): number {
  const domains = new Set<string>();
  for (const store of pool.stores.values()) {
    const entry = store === changed ? replacement : store.entry;
    if (!entry || entry.leaving) continue;
    if (store.isSwarm) for (const { id } of store.keepers) domains.add(`holder ${id}`);
    else domains.add(entry.domain === undefined ? `store ${store.id}` : `named ${entry.domain}`);
  }
  return domains.size;
}

export interface PoolChangeParts {
  readonly backlog: Pick<Backlog, 'closePack'>;
  readonly ballast: Pick<Ballast, 'clear'>;
  readonly bulkMoves: Pick<BulkMoves, 'move'>;
  readonly durability: Pick<Durability, 'flush' | 'persist'>;
  readonly environment: Environment;
  readonly keyChange: KeyChange;
  readonly keys: Pick<HomeKeys, 'save'>;
  readonly publisher: Pick<Publisher, 'clear' | 'cut' | 'findStranger'>;
  readonly replica: Pick<Replica, 'commitAndCollect'>;
  readonly scatter: Pick<Scatter, 'settled'>;
  readonly sharePins: Pick<SharePins, 'clear'>;
  readonly verifier: Pick<Verifier, 'verifySuspects'>;
  /** Asks every store how it is. */
  refresh(): Promise<void>;
  onChanged(): void;
  /** For a holder that may have lost anything. */
  distrust(holder: Holder): void;
}

/** Changes to the pool, the coding and the master key, one at a time. Each can be killed and taken up again. */
export class PoolChanges {
  private readonly turns = new Serial();

  constructor(
    private readonly context: Context,
    private readonly parts: PoolChangeParts,
  ) {}

  changeMasterKey(secrets?: NewSecrets): Promise<void> {
    return this.turns.run(() => this.parts.keyChange.renew(secrets));
  }

  async addStore(newStore: NewStore): Promise<{ store: PoolStore; warnings: string[] }> {
    const { keyList, pool, coding, world } = this.context;
    const { salt, ownerKey, ...cost } = keyList.settings.require('constants');
    const entry = newEntryFor(newStore);
    if (placeOf(entry.address) === realPath(this.parts.environment.home))
      throw new ScarfsError('usage', 'The home cannot be a store. Give a folder of its own.');
    const recruit = await Recruit.of(entry, this.parts.environment, world);
    let warnings: string[];
    try {
      let hasLabel = false;
      await recruit.examine((label) => {
        hasLabel = true;
        if (!pool.stores.has(label.storeId.toString('hex'))) return label.salt.equals(fromHex(salt));
        throw new ScarfsError(
          'usage',
          `${recruit.name} is in this pool already. If it has moved, use \`scarfs store set\`.`,
        );
      });
      if (hasLabel) await requireNoFork(this.context, this.parts.publisher.cut, entry, this.parts.environment);
      warnings = await recruit.enrol(
        { format: this.context.keyList.format, salt: fromHex(salt), cost, unitSizeBytes: coding.unitSizeBytes },
        fromHex(ownerKey),
      );
    } catch (error) {
      await recruit.withdraw();
      throw error;
    } finally {
      await recruit.close();
    }
    const store = pool.add(recruit.id, entry, recruit.isSwarm);
    await this.savePool();
    return { store, warnings };
  }

  /** Returns warnings. */
  async setStore(store: PoolStore, wanted: NewStore): Promise<string[]> {
    const { keyList, pool, coding, world } = this.context;
    const before = store.entry;
    const entry = { ...entryFor(wanted), leaving: undefined };
    if (entry.domain !== before.domain && domainsWith(pool, store, entry) < coding.n) {
      throw new ScarfsError(
        'failed',
        `That would leave fewer than n = ${coding.n} failure domains. Add a store or lower n first.`,
      );
    }
    const reach = ({ address, credentials, bandwidthBytesPerS }: StoreEntry): string =>
      JSON.stringify([address, credentials, bandwidthBytesPerS]);
    if (entry.address !== before.address || entry.credentials !== before.credentials) {
      const backend = await contacting(entry.address, world, connect(entry, this.parts.environment));
      await contacting(entry.address, world, requireLabel(backend, store.id)).finally(() => backend.close());
    }
    pool.update(store, entry);
    if (reach(entry) !== reach(before)) await store.disconnect('its settings were changed');
    if (entry.domain !== before.domain) {
      const crowded = ({ holders, n }: Stripe): boolean => {
        const present = holders.slice(0, n).flatMap((id) => pool.holders.get(id) ?? []);
        return pool.countDomains(present) < present.length;
      };
      for (const id of await idsOf(this.context.world, keyList.stripes.placed(), crowded))
        keyList.moves.set(id, this.context.clockMs());
    }
    const warnings = entry.address === before.address ? [] : await suspectIfIncomplete(keyList, world, store);
    await this.savePool();
    return warnings;
  }

  /** Lets this volume write to a store that is on hold. Changes that only the store has stay, unless they are discarded. */
  async attachStore(store: PoolStore, discardFork: boolean): Promise<void> {
    const { keyList, pool } = this.context;
    if (store.laterFormat) throw store.laterFormat;
    const held = store.holders.filter(({ hold }) => hold);
    if (held.length === 0 && !store.entry.detached) return;
    if (!store.holders.some(({ readable }) => readable))
      throw new ScarfsError(
        'offline',
        `${store.name} does not answer. Bring it back, or give its new address with \`scarfs store set\`.`,
      );
    for (const holder of held.filter(({ readable }) => readable)) {
      const fork = await contacting(store.entry.address, this.context.world, this.parts.publisher.findStranger(holder));
      if (fork && discardFork) keyList.state.set('discarded', [...(keyList.state.get('discarded') ?? []), holder.id]);
      // Its other writer may have deleted units that this state needs.
      if (fork) suspect(keyList, holder.id, 0);
      pool.setFork(holder, discardFork ? null : fork);
      if (fork && discardFork) this.parts.distrust(holder);
    }
    pool.update(store, { ...store.entry, detached: undefined });
    await this.savePool();
    if (store.holders.some(({ hold }) => hold)) {
      throw new ScarfsError(
        'failed',
        `${store.name} holds changes that this home lacks, and is left as it is. \`scarfs status\` says how to copy them. --discard-fork gives them up.`,
      );
    }
  }

  async removeStore(store: PoolStore, pace: Pace): Promise<MoveReport> {
    const { pool, coding } = this.context;
    const left = domainsWith(pool, store, null);
    if (left < coding.n) {
      throw new ScarfsError(
        'failed',
        `Removing ${store.name} would leave ${left} failure domains, and n is ${coding.n}: redundancy would be lost. Add a store first, or lower n with \`scarfs store set -n N\`.`,
      );
    }
    const answering = store.holders.filter(({ readable }) => readable);
    await requireNoOlderState(this.context, this.parts.verifier, `Removing ${store.name}`, answering);
    const { settings } = this.context.keyList;
    if (store.entry.detached)
      settings.set('removedDetached', [...new Set([...(settings.get('removedDetached') ?? []), store.id])]);
    pool.update(store, { ...store.entry, leaving: true });
    await this.parts.durability.persist(0);
    return this.turns.run(() => this.drain(store, pace));
  }

  async finishRemovals(pace: Pace): Promise<void> {
    for (const store of [...this.context.pool.stores.values()]) {
      if (store.entry.leaving) await this.turns.run(() => this.drain(store, pace));
    }
  }

  async setCoding(wanted: { k?: number; n?: number }, pace: Pace): Promise<MoveReport> {
    const { keyList, pool, coding } = this.context;
    const { k = coding.k, n = coding.n } = wanted;
    const hasSwarm = [...pool.stores.values()].some(({ isSwarm }) => isSwarm);
    requireCoding(k, n, domainsWith(pool), hasSwarm);
    if (k !== coding.k || n !== coding.n) {
      // A new k brings a new master key. A lower n is how a dead store is left behind when there is no spare.
      if (k !== coding.k) await this.parts.keyChange.requireChangeable('Changing k');
      if (pool.writableDomains() < n) {
        const problem = `n = ${n} needs as many stores that take writes, and ${pool.writableDomains()} do`;
        throw new ScarfsError(
          'offline',
          `${problem} (${pool.describeTrouble()}). Bring them back, or choose a lower n.`,
        );
      }
      // Buffers that files are filling have the size of the old stripes.
      this.parts.durability.flush();
      this.parts.backlog.closePack();
      keyList.settings.set('coding', { ...coding, k, n, recoding: true });
      await this.parts.durability.persist(0);
    }
    return this.finishRecoding(pace);
  }

  finishRecoding(pace: Pace): Promise<MoveReport> {
    return this.turns.run(async () => {
      const { keyList, coding } = this.context;
      if (!coding.recoding) return noMoves();
      if (keyList.settings.require('identity').threshold !== coding.k) await this.parts.keyChange.renew();
      await this.parts.replica.commitAndCollect();
      await this.parts.scatter.settled();
      const remaining = (): Promise<number[]> =>
        idsOf(this.context.world, keyList.stripes.codedOtherThan(coding.k, coding.n));
      const report = await this.parts.bulkMoves.move(await remaining(), 'shift', 'Recoding', pace);
      await this.parts.replica.commitAndCollect();
      if ((await remaining()).length === 0 && this.context.coding === coding)
        keyList.settings.set('coding', { ...coding, recoding: undefined });
      await this.parts.replica.commitAndCollect();
      return report;
    });
  }

  private async drain(store: PoolStore, pace: Pace): Promise<MoveReport> {
    const { keyList, pool } = this.context;
    if (!pool.stores.has(store.id)) return noMoves();
    // The stores that stay may be too few for the key of a k that has been lowered. A dead store can still be left behind.
    if (keyList.settings.require('identity').threshold > this.context.coding.k)
      await this.parts.keyChange.renew().catch(ignoreRefusal);
    await this.parts.replica.commitAndCollect();
    await this.parts.scatter.settled();
    const isOnIt = ({ holders }: Stripe): boolean => store.holders.some(({ id }) => holders.includes(id));
    const report = await this.parts.bulkMoves.move(
      await idsOf(this.context.world, keyList.stripes.placed(), isOnIt),
      'shift',
      'Draining',
      pace,
    );
    await this.parts.replica.commitAndCollect();
    const stuck = await idsOf(this.context.world, keyList.stripes.placed(), isOnIt);
    if (stuck.length > 0 || !store.entry.leaving) {
      const problem =
        `${store.name} stays in the pool until its last stripes have moved. ${report.problem ?? ''}`.trim();
      return { ...report, waiting: Math.max(0, stuck.length - report.unreadable), problem };
    }
    pool.remove(store);
    // Its share of the master key goes only once a head without it is in the pool.
    if (await this.savePool()) {
      await Promise.all(store.holders.map((holder) => this.parts.publisher.clear(holder)));
      await Promise.all(store.holders.map((holder) => this.parts.sharePins.clear(holder)));
      await Promise.all(store.holders.map((holder) => this.parts.ballast.clear(holder)));
      if (store.holders.some(({ takesRecords }) => takesRecords)) {
        const unlabel = store.store().then((backend) => backend.deleteLabel());
        await contacting(store.entry.address, this.context.world, unlabel).catch(() => undefined);
      }
    }
    await store.disconnect('it was removed');
    return report;
  }

  /** A pool that takes no writes can be changed too: that is how it is mended. True if it has the change. */
  private async savePool(): Promise<boolean> {
    await this.parts.durability.persist(0);
    this.parts.keys.save();
    await this.parts.refresh();
    this.parts.onChanged();
    try {
      await this.parts.replica.commitAndCollect();
      return true;
    } catch (error) {
      if (!isKind(error, 'offline', 'full')) throw error;
      return false;
    }
  }
}
