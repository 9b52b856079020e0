import { isKind, unlessRefused } from '../../errors.js';
import type { Batch } from '../../guards/batch.js';
import type { HomeRoom } from '../../home/home-room.js';
import type { Journal } from '../../home/journal.js';
import { Coalesced, Signal } from '../../turns.js';
import { within } from '../../world.js';
import type { Context } from '../context.js';
import type { Backlog } from './backlog.js';

const MIB = 1024 * 1024;
/** The key-list's file is brought up to date when replaying the journal would take too long. */
const COMMIT_AFTER_CHANGES = 60_000;
const COMMIT_AFTER_BYTES = 64 * MIB;
const COMMIT_WHEN_QUIET_MS = 3000;
/** With the second that a tick can be late and the patience below, a write is durable within five. */
const PERSIST_AFTER_MS = 1500;
const TICK_PATIENCE_MS = 1000;

const QUICK_SYNC_MS = 0.3;

export interface DurabilityParts {
  readonly journal: Journal;
  readonly homeRoom: HomeRoom;
  readonly backlog: Pick<
    Backlog,
    'closePack' | 'count' | 'progress' | 'segmentsInUse' | 'unjournaledBytes' | 'writeJournal'
  >;
  readonly puts: Batch;
  /** Turns what files hold in memory into stripes and rows. */
  flushFiles(): void;
  /** Called when every row is up to date. */
  onFlushed(): void;
}

/** Makes the volume's state survive a crash of this machine: in the journal at once, in the key-list's file later. */
export class Durability {
  /** Writers wait while stripes are given time to land, or there would always be more. */
  holdsWriters = false;
  readonly writersMayGo = new Signal();
  /** While set, an opening that finds no frame in the journal knows that it was lost. */
  expectsWrites = false;
  /** False only for a reader whose home was too full for a commit. What it notes stays in memory. */
  private hasSegment = false;
  private appends = 0;
  private syncedAppends = 0;
  private changedSinceMs: number | null = null;
  private persistedMs = 0;
  /** A running mean. */
  private syncMs = 1;
  private readonly syncs = new Coalesced(async () => {
    const [appends, startMs] = [this.appends, this.context.world.steadyMs()];
    await this.parts.journal.sync();
    this.noteSynced(appends, startMs);
  });

  constructor(
    private readonly context: Context,
    private readonly parts: DurabilityParts,
  ) {}

  /** The journal's files. */
  get journalBytes(): number {
    return this.parts.journal.keptBytes + this.parts.journal.sizeBytes;
  }

  flush(): void {
    this.parts.flushFiles();
    this.context.keyList.flush();
    this.parts.onFlushed();
  }

  /**
   * Everything done before this call is durable when it returns. Whole stripes on their way to the pool
   * get `patienceMs` to arrive, which spares writing them twice.
   */
  async persist(patienceMs: number): Promise<void> {
    this.parts.flushFiles();
    if (patienceMs > 0 && this.isWorthWaiting()) await this.letLand(patienceMs);
    try {
      this.append();
    } catch (error) {
      if (!isKind(error, 'full')) throw error;
      // What reaches the pool needs no room here.
      this.parts.backlog.closePack();
      await this.letLand(10_000);
      this.parts.homeRoom.measure();
      this.append();
    }
    if (this.syncedAppends < this.appends) await this.syncs.run();
  }

  /** Call before deleting units that no cut has named. A lost or damaged journal must not bring their stripes back. */
  async persistRemovals(patienceMs: number): Promise<void> {
    await this.persist(patienceMs);
    if (this.context.keyList.stripes.hasUncommittedRemovals) unlessRefused(() => this.commit());
  }

  /** Does what `persist` does without a visit to the thread pool, if the disk syncs faster than that takes. */
  persistAtOnce(): boolean {
    this.parts.flushFiles();
    if (this.syncMs > QUICK_SYNC_MS || this.isWorthWaiting()) return false;
    try {
      this.append();
    } catch (error) {
      if (isKind(error, 'full')) return false;
      throw error;
    }
    if (this.syncedAppends < this.appends) {
      const startMs = this.context.world.steadyMs();
      this.parts.journal.syncNow();
      this.noteSynced(this.appends, startMs);
    }
    return true;
  }

  /** Call between changes. Commits early if the home could soon be too full for a commit, or for a writer. */
  relieveHome(forWriter: boolean): void {
    const { homeRoom } = this.parts;
    if (!homeRoom.isTight(forWriter)) return;
    if (this.isSpent) unlessRefused(() => this.commit());
    homeRoom.measure();
  }

  /**
   * Brings the key-list's file up to date and starts a new segment. Blocks until that is on the disk. Changes that
   * were just `replayed` are safe in the journal, so for them it is worth trying with less room than it may need.
   */
  commit(changes?: 'replayed'): void {
    const { keyList, world } = this.context;
    this.flush();
    this.parts.homeRoom.requireForCommit(changes === 'replayed');
    if (this.parts.backlog.unjournaledBytes() > 0) this.parts.backlog.writeJournal([]);
    const kept = this.parts.backlog.segmentsInUse();
    if (kept.size > 0) this.parts.journal.syncNow();
    const segments = [...keyList.segments.rows()];
    const next = { number: (segments.at(-1)?.number ?? 0) + 1, key: world.randomBytes(32) };
    for (const { number } of segments) if (!kept.has(number)) keyList.segments.remove([number]);
    keyList.segments.put(next);
    const openingBytes = this.expectsWrites ? this.parts.journal.open(next) : 0;
    keyList.state.set('openedSegment', openingBytes > 0 ? next.number : null);
    keyList.database.commit();
    keyList.changes.dropJournal();
    keyList.changes.uncommitted = 0;
    this.parts.journal.start(next, openingBytes);
    this.hasSegment = true;
    this.parts.journal.keepOnly(kept);
    this.syncedAppends = this.appends;
    this.changedSinceMs = null;
    if (this.parts.homeRoom.isScarce) keyList.database.shrinkLog();
  }

  /** For a reader's rows that pass the journal by. Until a commit has them, nothing that builds on them is journaled. */
  commitAround(change: () => void): void {
    // Memory may be ahead of the file by one such change, and no more.
    if (!this.hasSegment) this.commit();
    this.hasSegment = false;
    this.context.keyList.database.wholly(change);
    unlessRefused(() => this.commit());
  }

  async tick(): Promise<void> {
    const { keyList, world } = this.context;
    const { changes } = keyList;
    this.parts.homeRoom.measure();
    if (changes.peekJournal().length > 0 || keyList.inodes.hasChanges) this.changedSinceMs ??= world.steadyMs();
    if (this.changedSinceMs !== null && world.steadyMs() - this.changedSinceMs >= PERSIST_AFTER_MS) {
      await this.persist(TICK_PATIENCE_MS);
    }
    const quiet = this.changedSinceMs === null && world.steadyMs() - this.persistedMs > COMMIT_WHEN_QUIET_MS;
    const large = changes.uncommitted > COMMIT_AFTER_CHANGES || this.parts.journal.sizeBytes > COMMIT_AFTER_BYTES;
    if (large || (this.isSpent && quiet)) {
      await this.persist(TICK_PATIENCE_MS);
      this.commit();
    } else this.relieveHome(true);
  }

  /** Whether a commit would let some of the journal go. */
  private get isSpent(): boolean {
    const { changes, inodes } = this.context.keyList;
    return changes.uncommitted > 0 || inodes.hasChanges || (this.journalBytes > 0 && this.parts.backlog.count === 0);
  }

  private isWorthWaiting(): boolean {
    return this.parts.backlog.unjournaledBytes(true) >= this.context.capacityBytes;
  }

  private noteSynced(appends: number, startMs: number): void {
    this.syncedAppends = Math.max(this.syncedAppends, appends);
    this.syncMs += (Math.min(this.context.world.steadyMs() - startMs, 10) - this.syncMs) / 16;
  }

  private append(): void {
    const { keyList, world } = this.context;
    this.flush();
    const bytes = keyList.changes.peekJournal();
    if (bytes.length > 0 && this.hasSegment) {
      const before = this.parts.journal.sizeBytes;
      this.parts.backlog.writeJournal([{ stripe: 0, at: 0, bytes }]);
      this.parts.homeRoom.noteWritten(this.parts.journal.sizeBytes - before);
      keyList.changes.dropJournal();
      this.appends++;
    }
    this.changedSinceMs = null;
    this.persistedMs = world.steadyMs();
  }

  private async letLand(patienceMs: number): Promise<void> {
    const { context } = this;
    const { backlog } = this.parts;
    let waiting = true;
    const landed = async (): Promise<void> => {
      while (waiting && backlog.unjournaledBytes(true) > 0) await backlog.progress.wait();
    };
    this.holdsWriters = true;
    await this.parts.puts.hurrying(within(context.world, patienceMs, landed()));
    waiting = false;
    this.holdsWriters = false;
    this.writersMayGo.wake();
  }
}
