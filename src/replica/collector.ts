import type { GarbageRow } from '../keylist/queues.js';
import { ANYWHERE, NEVER_NAMED, OF_OLD_KEY } from '../keylist/queues.js';
import { quorumOf } from '../pool/coding.js';
import type { Holder } from '../pool/holder.js';
import { ignoreStoreError } from '../pool/holder.js';
import type { Context } from '../stripes/context.js';
import { Serial } from '../turns.js';
import type { Copies } from './copies.js';
import type { Publisher } from './publisher.js';

const BATCH_UNITS = 1000;
/** A member of a swarm that stays away this long is taken to have left for good. */
const MEMBER_PATIENCE_MS = 30 * 24 * 3600 * 1000;
/** The clock may be wrong just after a start. */
const SETTLED_AFTER_MS = 3_600_000;
const REFUSED_RETRY_MS = 30_000;
const NONE = { replica: NEVER_NAMED, files: NEVER_NAMED };

/** The only place where the units of stripes are deleted. */
export class Collector {
  private readonly turns = new Serial();
  private readonly startedMs: number;
  private readonly refusedMs = new Map<Holder, number>();

  constructor(
    private readonly context: Context,
    private readonly publisher: Pick<Publisher, 'pinned' | 'superseded' | 'hasTerm' | 'verify' | 'watch'>,
    private readonly copies: Pick<Copies, 'newestOn'>,
    /** `persist` makes the key-list durable in the home, and `relieve` commits it before it outgrows the room there. */
    private readonly home: { persist(): Promise<void>; relieve(): void },
  ) {
    this.startedMs = context.world.steadyMs();
  }

  /** Deletes what no head in the pool needs: `all` of it, or what has waited out its random delay. */
  run(which: 'all' | 'due'): Promise<void> {
    return this.turns.run(async () => {
      const { pool, keyList, world } = this.context;
      const byMs = which === 'all' ? Number.MAX_SAFE_INTEGER : this.context.clockMs();
      const mayTry = (holder: Holder): boolean =>
        holder.takesRecords &&
        (which === 'all' || world.steadyMs() - (this.refusedMs.get(holder) ?? 0) > REFUSED_RETRY_MS);
      const due = (id: number, cuts: typeof NONE): GarbageRow[] => keyList.garbage.due(id, cuts, byMs, BATCH_UNITS);
      const isOwed = (id: number): boolean => {
        const holder = pool.holders.get(id);
        if (id === ANYWHERE) return pool.recordTakers().length > 0 && due(id, this.released()).length > 0;
        return holder !== undefined && mayTry(holder) && due(id, this.releasedOn(holder, this.released())).length > 0;
      };
      this.forgetHopeless();
      if (!keyList.garbage.holders().some(isOwed)) return;
      // What is released now has been in the pool since before the look for a fence.
      const released = this.released();
      await this.publisher.verify();
      const cuts = pool.countDomains(this.publisher.pinned()) >= quorumOf(this.context.coding) ? released : NONE;
      for (let rows = due(ANYWHERE, cuts); rows.length > 0 && !this.publisher.superseded; rows = due(ANYWHERE, cuts))
        await this.deleteAnywhere(rows, cuts);
      await Promise.all(
        [...pool.holders.values()].filter(mayTry).map(async (holder) => {
          const next = (): GarbageRow[] => due(holder.id, this.releasedOn(holder, cuts));
          for (let rows = next(); rows.length > 0 && (await this.delete(holder, rows)); rows = next()) {
            this.forget(rows);
            pool.debit(
              holder,
              -rows.filter(({ cut }) => cut !== NEVER_NAMED).length * this.context.coding.unitSizeBytes,
            );
          }
        }),
      );
    });
  }

  idle(): Promise<void> {
    return this.turns.idle();
  }

  /** The last cut whose garbage the pool as a whole can do without. */
  private released(): typeof NONE {
    const { publisher, context } = this;
    if (!publisher.hasTerm) return NONE;
    const cut = Math.max(
      NEVER_NAMED,
      Math.min(publisher.watch.confirmed.cut, context.keyList.shares.lastReleasedCut()),
    );
    return { replica: cut, files: cut };
  }

  /**
   * A keeper also keeps what its own newest whole copy of the replica needs, since it may be all that is left. One
   * with no room for a newer copy gives up the files that were deleted since. While it has room, one that keeps an older
   * state keeps every replica, since that state's is among them.
   */
  private releasedOn(holder: Holder, pool: typeof NONE): typeof NONE {
    const cut = Math.min(pool.replica, this.copies.newestOn(holder)?.cut ?? pool.replica);
    const keepsOlder = Boolean(this.context.keyList.state.get('olderStates')?.[holder.id]) && !holder.starved;
    return { replica: keepsOlder ? NEVER_NAMED : cut, files: holder.starved ? pool.files : cut };
  }

  /** A holder that cannot delete now is owed the deletion. */
  private async deleteAnywhere(rows: readonly GarbageRow[], cuts: typeof NONE): Promise<void> {
    const { pool, keyList } = this.context;
    const lastCut = Math.max(...rows.map(({ cut }) => cut));
    await Promise.all(
      [...pool.holders.values()].map(async (holder) => {
        const isDone = lastCut <= this.releasedOn(holder, cuts).replica && (await this.delete(holder, rows));
        if (!isDone) for (const row of rows) keyList.garbage.assign(row, holder.id);
      }),
    );
    this.forget(rows);
  }

  private forget(rows: readonly GarbageRow[]): void {
    for (const row of rows) {
      this.context.keyList.garbage.remove(row);
      this.home.relieve();
    }
  }

  private async delete(holder: Holder, rows: readonly GarbageRow[]): Promise<boolean> {
    if (!holder.takesRecords || this.publisher.superseded) return false;
    // A crash must not bring back a file whose units have gone.
    if (rows.some(({ cut }) => cut === NEVER_NAMED)) await this.home.persist();
    const { incarnation } = holder;
    try {
      await holder.delete(rows.map(({ token }) => token));
      await holder.flush(incarnation);
      return true;
    } catch (error) {
      ignoreStoreError(error);
      if (holder.refusals.delete) this.refusedMs.set(holder, this.context.world.steadyMs());
      return false;
    }
  }

  private forgetHopeless(): void {
    const { pool, keyList, world } = this.context;
    const isSettled = world.steadyMs() - this.startedMs > SETTLED_AFTER_MS;
    for (const id of keyList.garbage.holders()) {
      const holder = pool.holders.get(id);
      if (id === ANYWHERE || (holder && (holder.member === null || holder.readable || !isSettled))) continue;
      const byMs = holder ? this.context.clockMs() - MEMBER_PATIENCE_MS : Number.MAX_SAFE_INTEGER;
      for (const row of keyList.garbage.due(id, this.released(), byMs, 10 * BATCH_UNITS))
        if (!holder || row.dueMs !== OF_OLD_KEY) keyList.garbage.remove(row);
    }
  }
}
