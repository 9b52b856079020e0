import { messageOf, ScarfsError } from '../errors.js';
import type { Ballast } from '../pool/ballast.js';
import { canWait } from '../pool/polling.js';
import type { Collector } from '../replica/collector.js';
import type { Follower } from '../replica/following/follower.js';
import type { Publisher } from '../replica/publisher.js';
import type { Replica } from '../replica/replica.js';
import type { Context } from '../stripes/context.js';
import type { Budget } from '../stripes/reading/budget.js';
import type { Disguise } from '../stripes/reading/disguise.js';
import type { Marks } from '../stripes/reading/marks.js';
import type { Admission } from '../stripes/writing/admission.js';
import type { Backlog } from '../stripes/writing/backlog.js';
import type { Durability } from '../stripes/writing/durability.js';
import { sleep } from '../world.js';
import type { BulkMoves } from './bulk-moves.js';
import type { Compactor } from './compactor.js';
import type { Defragmenter } from './defragmenter.js';
import type { Mover } from './mover.js';
import type { PoolChanges } from './pool-changes.js';
import type { Verifier } from './verifier.js';

const TICK_MS = 500;
/** A cut is made when changes pause, or have gone on this long. Both leave time to be in the pool within 30 s. */
const CUT_WHEN_QUIET_MS = 4000;
const CUT_AT_LATEST_MS = 15_000;
const CUT_AFTER_BYTES = 16 * 1024 * 1024;
/** Each round of deletes begins by fetching every store's head. */
const COLLECT_MS = 3000;
const REST_AFTER_MS = 30_000;
const DAY_MS = 24 * 3600 * 1000;
const RETRY_MS = 60_000;
const REMOTE_FENCE_MS = 30_000;
/** While readers or writers are active, the mover rests this long between batches. */
const YIELD_MS = 400;

export interface SchedulerParts {
  readonly admission: Pick<Admission, 'measure'>;
  readonly backlog: Pick<Backlog, 'ship'>;
  readonly ballast: Pick<Ballast, 'adjust'>;
  readonly budget: Pick<Budget, 'exhausted'>;
  readonly bulkMoves: Pick<BulkMoves, 'heal'>;
  readonly collector: Pick<Collector, 'run'>;
  readonly compactor: Compactor;
  readonly defragmenter: Defragmenter;
  readonly disguise: Pick<Disguise, 'cover' | 'fillBatch'>;
  readonly durability: Pick<Durability, 'tick'>;
  readonly follower: Pick<Follower, 'survey' | 'wantsProbes'>;
  readonly marks: Pick<Marks, 'onAccess'>;
  readonly mover: Pick<Mover, 'move' | 'width'>;
  readonly poolChanges: Pick<PoolChanges, 'finishRecoding' | 'finishRemovals'>;
  readonly publisher: Pick<Publisher, 'hasPinsToMend' | 'watchFence'>;
  readonly replica: Pick<Replica, 'behind' | 'commit' | 'due' | 'rest'>;
  readonly verifier: Pick<Verifier, 'verifyReplica' | 'verifySuspects'>;
  /** Called in place of any work once the key-list has failed. */
  onFailure(): void;
}

/** Everything that happens by itself while a volume is open. */
export class Scheduler {
  private readonly stopping = new AbortController();
  private readonly running = new Map<string, Promise<void>>();
  private readonly notBeforeMs = new Map<string, number>();
  private cancelTick: () => void = () => undefined;
  private lastMessage = '';
  private dueSinceMs: number | null = null;
  private changes = { count: 0, seenMs: 0 };
  private healWanted = true;
  /** When the remote stores were last asked for a fence. Opening the volume does that. */
  private fenceMs: number;

  constructor(
    private readonly context: Context,
    private readonly parts: SchedulerParts,
    /** False leaves the mover idle. */
    private readonly moves: boolean,
    private readonly rekeyEveryMs: number | null,
  ) {
    this.fenceMs = context.world.steadyMs();
  }

  start(): void {
    this.cancelTick = this.context.world.after(TICK_MS, () => {
      this.start();
      if (!this.context.keyList.database.failure) this.tick();
      else this.parts.onFailure();
    });
  }

  /** Something has changed that may let stripes be completed or moved. */
  wake(): void {
    this.healWanted = true;
    for (const name of ['heal', 'rekey', 'compact', 'shift']) this.notBeforeMs.delete(name);
  }

  /** A stripe was written with fewer than n units. */
  wantHeal(): void {
    this.healWanted = true;
  }

  async stop(): Promise<void> {
    this.cancelTick();
    this.stopping.abort();
    await Promise.all(this.running.values());
  }

  private tick(): void {
    const { context, parts } = this;
    const { pool } = context;
    this.every('persist', 0, () => parts.durability.tick());
    const asksStores = parts.follower.wantsProbes();
    // Not waited for: a store that hangs must not keep the others from being asked.
    if (asksStores) pool.probeAll('due', this.usedMs).catch(() => undefined);
    this.every('measure', 1000, async () => parts.admission.measure());
    if (this.moves) this.every('cover', 0, async () => parts.disguise.cover(context.role === 'writer'));
    if (asksStores && pool.keepers().some(({ readable, vetted, hold }) => readable && !vetted && !hold))
      this.every('vet', 1000, () => parts.follower.survey());
    if (context.role !== 'writer') return;
    if (pool.hasRemote) this.every('remote fence', 0, () => this.watchRemote());
    else this.every('ballast', 0, () => parts.ballast.adjust(false));
    parts.backlog.ship();
    this.every('replica', 0, () => this.replicate());
    this.every('collect', COLLECT_MS, () => parts.collector.run('due'));
    this.every('fence', 2000, () => parts.publisher.watchFence('local'));
    if (this.moves && context.poolTakesRecords) this.every('mover', 0, () => this.move());
  }

  /** A writer that is waiting for its stores is not idle. */
  private get usedMs(): number {
    const { context } = this;
    const isWaiting = context.role === 'writer' && (this.parts.replica.behind || !context.poolTakesWrites);
    return isWaiting ? context.world.steadyMs() : Math.max(context.foregroundMs, this.changes.seenMs);
  }

  /** Ballast has the same names for every writer, so it is not touched until the look for a fence has found none. */
  private async watchRemote(): Promise<void> {
    const { context, parts, fenceMs, usedMs } = this;
    const nowMs = context.world.steadyMs();
    if (nowMs - fenceMs < REMOTE_FENCE_MS || canWait({ nowMs, askedMs: fenceMs, usedMs })) return;
    this.fenceMs = nowMs;
    await parts.publisher.watchFence('remote');
    if (context.role === 'writer') await parts.ballast.adjust(false);
  }

  private every(name: string, everyMs: number, work: () => Promise<void>): void {
    if (this.running.has(name) || !this.isTime(name)) return;
    const done = work()
      .catch((error: unknown) => this.report(error))
      .finally(() => {
        this.running.delete(name);
        if (everyMs > 0) this.defer(name, everyMs);
      });
    this.running.set(name, done);
  }

  private isTime(name: string): boolean {
    return this.context.world.steadyMs() >= (this.notBeforeMs.get(name) ?? 0);
  }

  private defer(name: string, delayMs: number): void {
    this.notBeforeMs.set(name, this.context.world.steadyMs() + delayMs);
  }

  private report(error: unknown): void {
    const message = error instanceof ScarfsError || !(error instanceof Error) ? messageOf(error) : `${error.stack}`;
    if (!this.stopping.signal.aborted && message !== this.lastMessage) this.context.log(message);
    this.lastMessage = message;
  }

  private async replicate(): Promise<void> {
    const { context } = this;
    const { replica, publisher } = this.parts;
    const { changes, extents } = context.keyList;
    const nowMs = context.world.steadyMs();
    if (changes.poolChanges !== this.changes.count) this.changes = { count: changes.poolChanges, seenMs: nowMs };
    if (!replica.due && !publisher.hasPinsToMend() && extents.touched.size === 0) {
      this.dueSinceMs = null;
      if (nowMs - this.changes.seenMs >= REST_AFTER_MS) await replica.rest();
      return;
    }
    this.dueSinceMs ??= nowMs;
    const quiet = nowMs - Math.max(this.changes.seenMs, this.dueSinceMs) >= CUT_WHEN_QUIET_MS;
    const large = changes.deltaBytes >= CUT_AFTER_BYTES && context.poolTakesWrites;
    if (!quiet && !large && nowMs - this.dueSinceMs < CUT_AT_LATEST_MS) return;
    this.dueSinceMs = null;
    await replica.commit();
  }

  /** One thing at a time, the most urgent first. */
  private async move(): Promise<void> {
    const { context, parts } = this;
    const { keyList } = context;
    const pace = { signal: this.stopping.signal, betweenBatches: () => this.yieldToForeground() };
    await parts.verifier.verifyReplica(pace.signal);
    await parts.verifier.verifySuspects(pace.signal);
    if (this.healWanted && this.isTime('heal')) {
      this.healWanted = false;
      const { waiting, unreadable } = await parts.bulkMoves.heal(pace);
      if (waiting + unreadable > 0) {
        this.healWanted = true;
        this.defer('heal', 5 * RETRY_MS);
      }
    }
    if (this.isTime('shift')) {
      this.defer('shift', RETRY_MS);
      await parts.poolChanges.finishRemovals(pace);
      await parts.poolChanges.finishRecoding(pace);
    }
    if (this.rekeyEveryMs !== null && this.isTime('age')) {
      this.defer('age', Math.min(this.rekeyEveryMs / 4, 3_600_000));
      for (const { id } of keyList.stripes.writtenOutside(
        context.clockMs() - this.rekeyEveryMs,
        context.clockMs() + DAY_MS,
      )) {
        if (!keyList.moves.has(id)) keyList.moves.set(id, context.clockMs());
      }
    }
    if (parts.marks.onAccess && context.poolTakesWrites) await this.rekey();
    if (this.isTime('compact')) {
      this.defer('compact', RETRY_MS);
      await parts.compactor.compact(pace);
      await parts.defragmenter.defragment(pace);
      this.defer('compact', 2000);
    }
  }

  /** Returns after a while, so that repair gets its turn during a long read. */
  private async rekey(): Promise<void> {
    const { context } = this;
    const { mover, budget } = this.parts;
    const { keyList, world } = context;
    for (
      const untilMs = world.steadyMs() + 10_000;
      this.isTime('rekey') && world.steadyMs() < untilMs && !budget.exhausted;
    ) {
      const due = this.parts.disguise.fillBatch(keyList.moves.due(context.clockMs(), mover.width), mover.width);
      if (due.length === 0) return;
      const { moved, waiting, unreadable } = await mover.move(due, 'rekey', { signal: this.stopping.signal });
      if (waiting + unreadable > 0) {
        for (const id of due) if (keyList.moves.has(id)) keyList.moves.set(id, context.clockMs() + RETRY_MS);
        if (moved === 0 && waiting > 0) this.defer('rekey', RETRY_MS);
      }
      await this.yieldToForeground();
    }
  }

  private async yieldToForeground(): Promise<void> {
    const { world, foregroundMs } = this.context;
    if (world.steadyMs() - foregroundMs < YIELD_MS) await sleep(world, YIELD_MS);
    else await world.pause();
    this.stopping.signal.throwIfAborted();
  }
}
