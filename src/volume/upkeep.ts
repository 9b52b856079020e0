import { messageOf, ScarfsError } from '../errors.js';
import { compact, defragment, heal } from './chores.js';
import { finishRecoding, finishRemovals } from './membership.js';
import type { Volume } from './volume.js';

const TICK_MS = 500;
/** A cut is made when changes pause, or have gone on this long. Both leave time to be in the pool within 30 s. */
const CUT_WHEN_QUIET_MS = 4000;
const CUT_AT_LATEST_MS = 15_000;
const CUT_AFTER_BYTES = 16 * 1024 * 1024;
const RETRY_MS = 60_000;
/** While readers or writers are active, the mover rests this long between batches. */
const YIELD_MS = 400;

/** Everything that happens by itself while a volume is open. */
export class Upkeep {
  private readonly stopping = new AbortController();
  private readonly running = new Map<string, Promise<void>>();
  private readonly notBeforeMs = new Map<string, number>();
  private cancelTick: () => void = () => undefined;
  private lastMessage = '';
  private dueSinceMs: number | null = null;
  private changes = { count: 0, seenMs: 0 };
  private healWanted = true;

  constructor(
    private readonly volume: Volume,
    /** False leaves the mover idle. */
    private readonly moves: boolean,
    private readonly rekeyEveryMs: number | null,
  ) {}

  start(): void {
    this.cancelTick = this.volume.context.world.after(TICK_MS, () => {
      this.start();
      if (!this.volume.context.keyList.database.failure) this.tick();
      else this.volume.noteFailure();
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
    const { volume } = this;
    const { pool, world } = volume.context;
    this.chore('persist', 0, () => volume.durability.tick());
    // Not waited for: a store that hangs must not keep the others from being asked.
    pool.probeAll('due').catch(() => undefined);
    this.chore('measure', 1000, async () => volume.admission.measure());
    if (this.moves) this.chore('cover', 0, async () => volume.disguise.cover(volume.role === 'writer'));
    if (volume.role !== 'writer') return;
    volume.backlog.ship();
    this.chore('replica', 0, () => this.replicate());
    this.chore('collect', 1500, () => volume.collector.run(world.nowMs()));
    const local = [...pool.holders.values()].every(({ site }) => !site.remote);
    this.chore('fence', local ? 2000 : 30_000, () => volume.publisher.watchFence());
    if (this.moves && volume.context.poolTakesWrites) this.chore('mover', 0, () => this.move());
  }

  private chore(name: string, everyMs: number, work: () => Promise<void>): void {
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
    return this.volume.context.world.steadyMs() >= (this.notBeforeMs.get(name) ?? 0);
  }

  private defer(name: string, delayMs: number): void {
    this.notBeforeMs.set(name, this.volume.context.world.steadyMs() + delayMs);
  }

  private report(error: unknown): void {
    const message = error instanceof ScarfsError || !(error instanceof Error) ? messageOf(error) : `${error.stack}`;
    if (!this.stopping.signal.aborted && message !== this.lastMessage) this.volume.context.log(message);
    this.lastMessage = message;
  }

  private async replicate(): Promise<void> {
    const { replica, publisher, context } = this.volume;
    const { changes, extents } = context.keyList;
    const nowMs = context.world.steadyMs();
    if (changes.poolChanges !== this.changes.count) this.changes = { count: changes.poolChanges, seenMs: nowMs };
    if (!replica.due && !publisher.hasChores() && extents.touched.size === 0) {
      this.dueSinceMs = null;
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
    const { volume } = this;
    const { keyList, world } = volume.context;
    const pace = { signal: this.stopping.signal, betweenBatches: () => this.yieldToForeground() };
    await volume.scrubber.verifySuspects(pace.signal);
    if (this.healWanted && this.isTime('heal')) {
      this.healWanted = false;
      const { waiting, unreadable } = await heal(volume, pace);
      if (waiting + unreadable > 0) {
        this.healWanted = true;
        this.defer('heal', 5 * RETRY_MS);
      }
    }
    if (this.isTime('shift')) {
      this.defer('shift', RETRY_MS);
      await finishRemovals(volume, pace);
      await finishRecoding(volume, pace);
    }
    if (this.rekeyEveryMs !== null && this.isTime('age')) {
      this.defer('age', Math.min(this.rekeyEveryMs / 4, 3_600_000));
      for (const { id } of keyList.stripes.writtenBefore(world.nowMs() - this.rekeyEveryMs)) {
        if (!keyList.moves.has(id)) keyList.moves.set(id, world.nowMs());
      }
    }
    if (volume.marks.onAccess) await this.rekey();
    if (this.isTime('compact')) {
      this.defer('compact', RETRY_MS);
      await compact(volume, pace);
      await defragment(volume, pace);
      this.defer('compact', 2000);
    }
  }

  /** Returns after a while, so that repair gets its turn during a long read. */
  private async rekey(): Promise<void> {
    const { mover, context, budget } = this.volume;
    const { keyList, world } = context;
    for (
      const untilMs = world.steadyMs() + 10_000;
      this.isTime('rekey') && world.steadyMs() < untilMs && !budget.exhausted;
    ) {
      const due = this.volume.disguise.fillBatch(keyList.moves.due(world.nowMs(), mover.width), mover.width);
      if (due.length === 0) return;
      const { moved, waiting, unreadable } = await mover.move(due, 'rekey', { signal: this.stopping.signal });
      if (waiting + unreadable > 0) {
        for (const id of due) if (keyList.moves.has(id)) keyList.moves.set(id, world.nowMs() + RETRY_MS);
        if (moved === 0 && waiting > 0) this.defer('rekey', RETRY_MS);
      }
      await this.yieldToForeground();
    }
  }

  private async yieldToForeground(): Promise<void> {
    const { world, foregroundMs } = this.volume.context;
    if (world.steadyMs() - foregroundMs < YIELD_MS)
      await new Promise<void>((resolve) => world.after(YIELD_MS, resolve));
    else await world.pause();
    this.stopping.signal.throwIfAborted();
  }
}
