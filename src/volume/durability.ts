import { rmSync, statSync, writeFileSync } from 'node:fs';
import { isKind } from '../errors.js';
import type { KeyList } from '../keylist/keylist.js';
import { within } from '../world.js';
import type { Backlog } from './backlog.js';
import type { Context } from './context.js';
import type { Home } from './home.js';
import type { FrameRef, Journal } from './journal.js';
import type { Scatter } from './scatter.js';
import { Shared, Signal } from './turns.js';

const MIB = 1024 * 1024;
/** Given up when the home's disk fills, so that deleting files can still be recorded. */
const BALLAST_BYTES = 4 * MIB;
const HOME_RESERVE_BYTES = MIB;
/** The key-list's file is brought up to date when replaying the journal would take too long. */
const COMMIT_AFTER_CHANGES = 60_000;
const COMMIT_AFTER_BYTES = 64 * MIB;
const COMMIT_WHEN_QUIET_MS = 3000;
/** With the second that a tick can be late and the patience below, a write is durable within five. */
const PERSIST_AFTER_MS = 1500;
const TICK_PATIENCE_MS = 1000;

/** More than a changed row adds to the key-list, and than the pages that it makes a commit write. */
const ROW_BYTES = 256;
const ROW_PAGES_BYTES = 8192;

const QUICK_SYNC_MS = 0.3;

export type JournaledStripes = Map<number, { frames: FrameRef[]; sizeBytes: number }>;

/** Brings the key-list up to the last commit in the journal, and returns the frames of each waiting stripe. */
export function replayJournal(keyList: KeyList, journal: Journal): JournaledStripes {
  const stripes: JournaledStripes = new Map();
  const segments = [...keyList.segments.rows()];
  for (const segment of segments) {
    for (const { stripe, at, bytes, position } of journal.frames(segment)) {
      if (stripe === 0) {
        // The rows of older segments are in the key-list's file already.
        if (segment === segments.at(-1)) keyList.replay(bytes, 'The journal');
        continue;
      }
      const known = stripes.get(stripe) ?? { frames: [], sizeBytes: 0 };
      // A stripe's id is used again if a crash kept its row from being committed.
      if (at === 0) Object.assign(known, { frames: [], sizeBytes: 0 });
      if (at !== known.sizeBytes) continue;
      known.frames.push({ segment, position });
      known.sizeBytes += bytes.length;
      stripes.set(stripe, known);
    }
  }
  keyList.load();
  // The process may have died before it synced what was just replayed.
  for (const segment of segments.slice(-1)) journal.syncSegment(segment);
  return stripes;
}

/** Makes the volume's state survive a crash of this machine: in the journal at once, in the key-list's file later. */
export class Durability {
  /** Turns what files hold in memory into stripes and rows. */
  flushFiles: () => void = () => undefined;
  /** Called when every row is up to date. */
  lastFlusher: () => void = () => undefined;
  /** Writers wait while stripes are given time to land, or there would always be more. */
  holdsWriters = false;
  readonly writersMayGo = new Signal();
  homeFreeBytes = Number.POSITIVE_INFINITY;
  private droppedBallast = false;
  private measured = { keyListBytes: 0, uncommitted: 0 };
  /** False only for a reader whose home was too full to start a segment. What it notes stays in memory. */
  private hasSegment = false;
  private appends = 0;
  private syncedAppends = 0;
  private changedSinceMs: number | null = null;
  private persistedMs = 0;
  /** A running mean. */
  private syncMs = 1;
  private readonly syncs = new Shared(async () => {
    const [appends, startMs] = [this.appends, this.context.world.steadyMs()];
    await this.journal.sync();
    this.noteSynced(appends, startMs);
  });

  constructor(
    private readonly context: Context,
    readonly home: Home,
    private readonly journal: Journal,
    private readonly backlog: Backlog,
    private readonly scatter: Scatter,
    private readonly keepsBallast: boolean,
  ) {}

  /**
   * What writers may still use. The space that the ballast left behind is for deletions, and the journal must
   * leave room for the commit that lets it go.
   */
  get homeRoomBytes(): number {
    return this.homeFreeBytes - this.commitBytes - HOME_RESERVE_BYTES - (this.droppedBallast ? BALLAST_BYTES : 0);
  }

  private get commitBytes(): number {
    const { changes, inodes } = this.context.keyList;
    const uncommitted = changes.uncommitted + inodes.changedCount;
    const keyListBytes = this.measured.keyListBytes + ROW_BYTES * Math.max(0, uncommitted - this.measured.uncommitted);
    return 1.05 * Math.min(keyListBytes, ROW_PAGES_BYTES * (uncommitted + 8));
  }

  /** The journal's files. */
  get journalBytes(): number {
    return this.journal.keptBytes + this.journal.sizeBytes;
  }

  flush(): void {
    this.flushFiles();
    this.context.keyList.flush();
    this.lastFlusher();
  }

  /**
   * Everything done before this call is durable when it returns. Whole stripes on their way to the pool
   * get `patienceMs` to arrive, which spares writing them twice.
   */
  async persist(patienceMs: number): Promise<void> {
    this.flushFiles();
    if (patienceMs > 0 && this.isWorthWaiting()) await this.letLand(patienceMs);
    try {
      this.append();
    } catch (error) {
      if (!isKind(error, 'full')) throw error;
      // What reaches the pool needs no room here.
      this.backlog.closePack();
      await this.letLand(10_000);
      this.measureHome();
      this.append();
    }
    if (this.syncedAppends < this.appends) await this.syncs.run();
  }

  /** Does the same without a visit to the thread pool, if the disk syncs faster than that takes. */
  persistAtOnce(): boolean {
    this.flushFiles();
    if (this.syncMs > QUICK_SYNC_MS || this.isWorthWaiting()) return false;
    try {
      this.append();
    } catch (error) {
      if (isKind(error, 'full')) return false;
      throw error;
    }
    if (this.syncedAppends < this.appends) {
      const startMs = this.context.world.steadyMs();
      this.journal.syncNow();
      this.noteSynced(this.appends, startMs);
    }
    return true;
  }

  /** Call between changes. Commits early if the home could soon be too full for a commit, or for a writer. */
  relieveHome(forWriter: boolean): void {
    if (2 * this.commitBytes < this.homeFreeBytes && !(forWriter && this.homeRoomBytes <= 0)) return;
    const { changes, inodes } = this.context.keyList;
    try {
      if (changes.uncommitted > 0 || inodes.hasChanges) this.commit();
    } catch (error) {
      if (!isKind(error, 'full') || this.context.keyList.database.failure) throw error;
    }
    this.measureHome();
  }

  /**
   * Brings the key-list's file up to date and starts a new segment. Blocks until that is on the disk. Changes that
   * were just `replayed` are safe in the journal, so for them it is worth trying with less room than it may need.
   */
  commit(changes?: 'replayed'): void {
    const { keyList, world } = this.context;
    this.flush();
    this.measureHome();
    // A commit that fails takes the open transaction with it, so it is not tried without room.
    if (this.homeFreeBytes < this.commitBytes) this.dropBallast();
    if (this.homeFreeBytes < Math.min(this.commitBytes, changes ? HOME_RESERVE_BYTES : Number.POSITIVE_INFINITY))
      throw this.home.full();
    if (this.backlog.unjournaledBytes() > 0) this.backlog.writeJournal([]);
    const kept = this.backlog.segmentsInUse();
    if (kept.size > 0) this.journal.syncNow();
    const segments = [...keyList.segments.rows()];
    const next = { number: (segments.at(-1)?.number ?? 0) + 1, key: world.randomBytes(32) };
    for (const { number } of segments) if (!kept.has(number)) keyList.segments.remove([number]);
    keyList.segments.put(next);
    keyList.database.commit();
    keyList.changes.dropJournal();
    keyList.changes.uncommitted = 0;
    this.journal.start(next);
    this.hasSegment = true;
    this.journal.keepOnly(kept);
    this.syncedAppends = this.appends;
    this.changedSinceMs = null;
    if (this.homeFreeBytes < 2 * BALLAST_BYTES) keyList.database.shrinkLog();
  }

  async tick(): Promise<void> {
    const { keyList, world } = this.context;
    const { changes } = keyList;
    this.measureHome();
    if (changes.peekJournal().length > 0 || keyList.inodes.hasChanges) this.changedSinceMs ??= world.steadyMs();
    if (this.changedSinceMs !== null && world.steadyMs() - this.changedSinceMs >= PERSIST_AFTER_MS) {
      await this.persist(TICK_PATIENCE_MS);
    }
    const quiet = this.changedSinceMs === null && world.steadyMs() - this.persistedMs > COMMIT_WHEN_QUIET_MS;
    const spent = changes.uncommitted > 0 || (this.journalBytes > 0 && this.backlog.count === 0);
    const large = changes.uncommitted > COMMIT_AFTER_CHANGES || this.journal.sizeBytes > COMMIT_AFTER_BYTES;
    const tight = this.homeRoomBytes < this.commitBytes + this.journal.sizeBytes;
    if (large || (spent && (quiet || tight))) {
      await this.persist(TICK_PATIENCE_MS);
      this.commit();
    }
  }

  measureHome(): void {
    const { home, context } = this;
    const { database, changes } = context.keyList;
    this.measured = { keyListBytes: database.usedBytes(), uncommitted: changes.uncommitted };
    this.homeFreeBytes = context.world.freeBytes(home.folder);
    if (this.homeFreeBytes < HOME_RESERVE_BYTES / 2) this.dropBallast();
    else if (this.keepsBallast && this.homeFreeBytes > 3 * BALLAST_BYTES && this.ballastBytes() < BALLAST_BYTES) {
      writeFileSync(home.ballastPath, context.world.randomBytes(BALLAST_BYTES), { mode: 0o600 });
      this.droppedBallast = false;
    }
  }

  private isWorthWaiting(): boolean {
    return this.backlog.unjournaledBytes(true) >= this.context.capacityBytes;
  }

  private noteSynced(appends: number, startMs: number): void {
    this.syncedAppends = Math.max(this.syncedAppends, appends);
    this.syncMs += (Math.min(this.context.world.steadyMs() - startMs, 10) - this.syncMs) / 16;
  }

  private ballastBytes(): number {
    return statSync(this.home.ballastPath, { throwIfNoEntry: false })?.size ?? 0;
  }

  private dropBallast(): void {
    this.droppedBallast ||= this.ballastBytes() > 0;
    rmSync(this.home.ballastPath, { force: true });
    this.homeFreeBytes = this.context.world.freeBytes(this.home.folder);
  }

  private append(): void {
    const { keyList, world } = this.context;
    this.flush();
    const bytes = keyList.changes.peekJournal();
    if (bytes.length > 0 && this.hasSegment) {
      const before = this.journal.sizeBytes;
      this.backlog.writeJournal([{ stripe: 0, at: 0, bytes }]);
      this.homeFreeBytes -= this.journal.sizeBytes - before;
      keyList.changes.dropJournal();
      this.appends++;
    }
    this.changedSinceMs = null;
    this.persistedMs = world.steadyMs();
  }

  private async letLand(patienceMs: number): Promise<void> {
    const { backlog, context } = this;
    let waiting = true;
    const landed = async (): Promise<void> => {
      while (waiting && backlog.unjournaledBytes(true) > 0) await backlog.progress.wait();
    };
    this.holdsWriters = true;
    await this.scatter.batch.hurrying(within(context.world, patienceMs, landed()));
    waiting = false;
    this.holdsWriters = false;
    this.writersMayGo.wake();
  }
}
