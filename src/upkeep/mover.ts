import { isKind, ScarfsError, unlessRefused } from '../errors.js';
import type { Job } from '../job.js';
import type { ExtentRow } from '../keylist/extent.js';
import { NEVER_NAMED } from '../keylist/queues.js';
import { isStream } from '../keylist/shares.js';
import { type Placement, Role, type Stripe } from '../keylist/stripes.js';
import type { Replica } from '../replica/replica.js';
import type { MoveReport } from '../reports.js';
import type { Context } from '../stripes/context.js';
import type { DeadStripes } from '../stripes/dead-stripes.js';
import type { Budget } from '../stripes/reading/budget.js';
import type { StripeCache } from '../stripes/reading/cache.js';
import type { Marks } from '../stripes/reading/marks.js';
import type { Durability } from '../stripes/writing/durability.js';
import type { Scatter } from '../stripes/writing/scatter.js';
import { inParallel } from '../turns.js';
import { shuffle } from '../world.js';
import type { RepackTerms } from './repacking/repack.js';
import { locationKeyFor, REPACK_BYTES, type Repacker } from './repacking/repack.js';
import { isOutdated } from './repacking/reshaper.js';

/** `rekey` is bound by the budget. `heal` is worth doing only if it adds a unit. `reshape` compresses anew. `shift` is any other move. */
export type Purpose = 'rekey' | 'heal' | 'reshape' | 'shift';

export interface MoverParts {
  readonly budget: Pick<Budget, 'reserve'>;
  readonly cache: Pick<StripeCache, 'forget' | 'readAside'>;
  readonly deadStripes: Pick<DeadStripes, 'held'>;
  readonly durability: Pick<Durability, 'commit'>;
  readonly marks: Pick<Marks, 'clear'>;
  readonly repacker: Pick<Repacker, 'repack'>;
  readonly replica: Pick<Replica, 'requestCheckpoint'>;
  readonly scatter: Pick<Scatter, 'put' | 'tooFew'>;
}

export const noMoves = (): MoveReport => ({ moved: 0, waiting: 0, unreadable: 0, problem: null });

const BATCH_BYTES = 12 * 1024 * 1024;
/** The most that is held in memory to fill a batch of puts. */
const WIDEST_BATCH_BYTES = 48 * 1024 * 1024;

/** Rewrites the live bytes of stripes under a fresh IV. Old units are only discarded; the collector deletes them. */
export class Mover {
  private readonly underWay = new Map<number, Promise<void>>();

  constructor(
    private readonly context: Context,
    private readonly parts: MoverParts,
  ) {}

  /** How many stripes go at once. */
  get width(): number {
    const { capacityBytes, guards } = this.context;
    const wholeBatch = Math.min(guards.batchStripes, Math.floor(WIDEST_BATCH_BYTES / capacityBytes));
    return Math.max(2, wholeBatch, Math.min(16, Math.floor(BATCH_BYTES / capacityBytes)));
  }

  /** The units that a move must not lose. Those on a store that is offline count, unless it is being removed. */
  unitsOf({ holders, n }: Placement): number {
    const { pool } = this.context;
    const kept = holders.slice(0, n).map((id) => pool.holders.get(id));
    return kept.filter((holder) => holder && (holder.readable || pool.isStaying(holder))).length;
  }

  /** Moves stripes in shuffled order. One that cannot move is counted, and does not stop the others. */
  async move(ids: readonly number[], purpose: Purpose, job: Job & { task?: string } = {}): Promise<MoveReport> {
    const { keyList, world, coding } = this.context;
    const report = noMoves();
    let done = 0;
    const attempt = async (batch: readonly number[], work: () => Promise<number>): Promise<void> => {
      job.signal?.throwIfAborted();
      try {
        const moved = await work();
        report.moved += moved;
      } catch (error) {
        if (!(error instanceof ScarfsError) || keyList.database.failure) throw error;
        const left = batch.length === 1 ? 1 : batch.filter((id) => keyList.extents.liveBytes(id) > 0).length;
        report[error.kind === 'unreadable' ? 'unreadable' : 'waiting'] += left;
        report.moved += batch.length - left;
        report.problem = error.message;
      }
      done += batch.length;
      job.onProgress?.({ task: job.task ?? 'Moving stripes', done, total: ids.length, unit: 'stripes' });
    };
    const recoded: number[] = [];
    const reshaped = new Set<number>();
    await inParallel(shuffle(world, [...ids]), this.width, async (id) => {
      const stripe = keyList.stripes.get(id);
      if (
        stripe?.iv &&
        stripe.role !== Role.replica &&
        (purpose === 'reshape' || stripe.k !== coding.k || stripe.n !== coding.n)
      )
        recoded.push(id);
      else await attempt([id], () => this.alone(id, () => this.rewrite(id, purpose, reshaped)));
    });
    done -= reshaped.size;
    const batchSize = Math.max(1, Math.floor(REPACK_BYTES / this.context.capacityBytes));
    recoded.sort((a, b) => a - b);
    for (let first = 0; first < recoded.length; first += batchSize) {
      const batch = recoded.slice(first, first + batchSize);
      await attempt(batch, () => this.merge(batch, { completesChunks: purpose === 'reshape' }));
    }
    const stale = [...reshaped].sort((a, b) => a - b);
    for (let first = 0; first < stale.length; first += batchSize) {
      const batch = stale.slice(first, first + batchSize);
      await attempt(batch, () => this.merge(batch));
      for (const id of batch) if (keyList.extents.liveBytes(id) === 0) this.parts.marks.clear(id);
    }
    return report;
  }

  /** Repacks all that is live in these stripes. Returns how many there were; throws if any was left. */
  async merge(ids: readonly number[], terms?: RepackTerms): Promise<number> {
    const { keyList } = this.context;
    let extents: ExtentRow[] = [];
    let sizeBytes = 0;
    let taken: number[] = [];
    let failure: unknown;
    const flush = async (): Promise<void> => {
      const [batch, stripes] = [extents, taken];
      [extents, taken, sizeBytes] = [[], [], 0];
      try {
        await this.parts.repacker.repack(batch, terms);
      } catch (error) {
        if (!isKind(error, 'unreadable')) throw error;
        // One lost stripe must not hold the others back.
        if (stripes.length === 1) failure = error;
        else
          for (const half of [0, 1])
            await this.merge(
              stripes.filter((_, index) => index % 2 === half),
              terms,
            ).catch((why) => (failure = why));
      }
    };
    for (const id of ids) {
      extents = extents.concat(keyList.extents.inStripe(id));
      sizeBytes += keyList.extents.liveBytes(id);
      taken.push(id);
      keyList.extents.touched.add(id);
      if (sizeBytes >= REPACK_BYTES || extents.length > 20_000) await flush();
    }
    await flush();
    if (failure) throw failure;
    return ids.length;
  }

  /** Waits for any move of this stripe that has begun. */
  private async alone(id: number, work: () => Promise<number>): Promise<number> {
    while (this.underWay.has(id)) await this.underWay.get(id);
    const result = work().finally(() => this.underWay.delete(id));
    this.underWay.set(id, result.then(ignore, ignore));
    return result;
  }

  /** Keeps the stripe's id and the place of each live byte in it, so no extent changes. One that must change its bytes is left to `reshaped`. */
  private async rewrite(id: number, purpose: Purpose, reshaped: Set<number>): Promise<number> {
    const { keyList, pool, world, stripeBuffers } = this.context;
    const { budget, cache, marks, replica, scatter } = this.parts;
    const old = keyList.stripes.get(id);
    const isDead = old?.role !== Role.replica && keyList.extents.liveBytes(id) === 0;
    if (!old?.iv || isDead) {
      marks.clear(id);
      return 0;
    }
    if (old.role === Role.replica) {
      replica.requestCheckpoint();
      marks.clear(id);
      return 1;
    }
    const had = this.unitsOf(old);
    if (purpose === 'heal' && had === old.n) return 0;
    const minUnits = Math.min(purpose === 'heal' ? had + 1 : had, this.context.coding.n);
    if (pool.writableDomains() < minUnits) throw scatter.tooFew(minUnits);
    // The store that is away could no longer help to bring the stripe back.
    if (purpose === 'rekey' && !this.context.isAllThere(old))
      throw new ScarfsError(
        'offline',
        `A stripe moves only while all its stores take writes (${pool.describeTrouble()}).`,
      );
    const settle = purpose === 'rekey' ? budget.reserve() : ignore;
    if (!settle)
      throw new ScarfsError(
        'failed',
        "A store's budget for today is used up. Wait, or raise it with `scarfs store set STORE --budget SIZE`.",
      );
    const mayReshape = purpose === 'rekey' && pool.writableDomains() >= old.n;
    if (mayReshape && (isOutdated(this.context, old) || keyList.extents.hasDeadInFrames(id))) {
      // The new stripes are no more than the old, and go to much the same stores.
      settle([old, old]);
      reshaped.add(id);
      return 0;
    }
    const touched: Placement[] = [old];
    const buffer = stripeBuffers.sizeBytes >= old.sizeBytes ? stripeBuffers.take() : Buffer.allocUnsafe(old.sizeBytes);
    try {
      const plain = buffer.subarray(0, old.sizeBytes);
      // What came from the cache has cost the stores nothing.
      if (!(await cache.readAside(old, [{ at: 0, into: plain }]))) touched.pop();
      this.wipeDeadBytes(old, plain);
      const locationKey = old.role === Role.own ? locationKeyFor(this.context, old.owner) : world.randomBytes(32);
      const shipment = {
        plain,
        locationKey,
        geometry: this.context.geometryOf(old),
        minUnits,
        isShared: isStream(old.owner),
      };
      return await scatter.put(shipment, (placement) => {
        touched.push(placement);
        return this.swap(old, placement);
      });
    } finally {
      stripeBuffers.give(buffer);
      settle(touched);
    }
  }

  private wipeDeadBytes(stripe: Stripe, plain: Buffer): void {
    const { id } = stripe;
    const { extents } = this.context.keyList;
    const { table } = extents.versions;
    // Extents are still being pointed at a stripe that is held.
    if (this.parts.deadStripes.held.has(id) || extents.liveBytes(id) === plain.length) return;
    // A damaged journal could bring back an extent whose removal only it has, and that would then read zeros.
    if (table.hasUncommittedRemovals) unlessRefused(() => this.parts.durability.commit());
    if (table.hasUncommittedRemovals) return;
    let end = 0;
    for (const [from, to] of extents.liveRanges(id)) {
      plain.subarray(end, from).fill(0);
      end = to;
    }
    plain.subarray(end).fill(0);
    this.parts.cache.forget(stripe);
  }

  private swap(old: Stripe, placement: Placement): number {
    const { keyList } = this.context;
    const current = keyList.stripes.get(old.id);
    if (current?.draw !== old.draw) {
      this.context.discard(placement, NEVER_NAMED);
      return 0;
    }
    keyList.stripes.put({ ...current, ...placement, writtenMs: this.context.clockMs() });
    this.context.discard(current);
    this.parts.marks.clear(old.id);
    return 1;
  }
}

function ignore(): void {}
