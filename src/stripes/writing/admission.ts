import { isKind, ScarfsError } from '../../errors.js';
import type { Batch } from '../../guards/batch.js';
import type { HomeRoom } from '../../home/home-room.js';
import type { Ballast } from '../../pool/ballast.js';
import type { Claims } from '../../pool/claims.js';
import type { Holder } from '../../pool/holder.js';
import { type Room, roomIn } from '../../pool/room.js';
import { Coalesced } from '../../turns.js';
import type { Context } from '../context.js';
import { BACKLOG_MEMORY_BYTES, type Backlog } from './backlog.js';
import { Churn } from './churn.js';
import type { Durability } from './durability.js';

export const DEFAULT_JOURNAL_LIMIT_BYTES = 256 * 1024 * 1024;
/** For the heads of a cut, so that an ordinary one leaves the ballast alone. */
const RESERVE_UNITS = 3;
/** What a stripe's rows take on each holder: in the replica, its next checkpoint and the ballast. */
const ROWS_OF_STRIPE_BYTES = 640;
/** What a byte of rows takes on each holder: in a delta, its spare and the ballast. */
const ROW_COST = 2.7;
/** Of an inode that has yet to become a row. */
const INODE_BYTES = 130;
/** What the key-list may grow by while the pool is full. A file may be made just as room is being freed. */
const ROW_GRACE_UNITS = 1;
const ROW_GRACE_BYTES = 8192;

/** For the next few cuts that are made at once, and the merge that clears up after them. */
const STRIPES_KEPT_FREE = 8;

const poolIsFull = (): ScarfsError =>
  new ScarfsError('full', 'The pool is full. Delete files, or add or enlarge stores.');

export interface AdmissionParts {
  readonly backlog: Pick<
    Backlog,
    'count' | 'memoryBytes' | 'moving' | 'obstacle' | 'pendingBytes' | 'progress' | 'ship' | 'spill'
  >;
  readonly ballast: Pick<Ballast, 'measure'>;
  readonly claims: Pick<Claims, 'keepBack' | 'unpromised'>;
  readonly durability: Pick<Durability, 'holdsWriters' | 'journalBytes' | 'persist' | 'relieveHome' | 'writersMayGo'>;
  readonly homeRoom: Pick<HomeRoom, 'full' | 'spareBytes'>;
  readonly puts: Batch;
  /** Makes room by carrying out deletions. */
  freeRoom(): Promise<void>;
}

/** Decides whether a writer may go on, must wait, or has run out of room. */
export class Admission {
  room: Room = { totalStripes: 0, freeStripes: 0, offeredStripes: 0, acceptableStripes: Number.POSITIVE_INFINITY };
  /** Bytes that files hold and that are in no stripe yet. */
  private dirtyBytes = 0;
  private landedSinceMeasured = 0;
  private unpromisedWhenMeasured = 0;
  private movingWhenMeasured = 0;
  private readonly lastResort = new Coalesced(async () => {
    await this.parts.freeRoom().catch(() => undefined);
    await this.context.pool.probeAll();
    this.measure();
  });
  private lastResortMs = 0;
  private readonly churn: Churn;
  private deltaBytesWhenMeasured = 0;
  /** The most stripes that a unit more on every keeper costs: the small ones may be taking one unit of each in turns. */
  private stripesPerUnit = 1;

  constructor(
    private readonly context: Context,
    private readonly parts: AdmissionParts,
    private readonly journalLimitBytes: number,
  ) {
    this.churn = new Churn(context, () => this.lastResort.run());
  }

  /** File bytes that are not in the pool yet. */
  get pendingBytes(): number {
    return this.parts.backlog.pendingBytes() + this.dirtyBytes;
  }

  get promisedStripes(): number {
    return this.parts.backlog.count + Math.ceil(this.dirtyBytes / this.context.capacityBytes);
  }

  /** Keeps back, on each holder, room for the next cut and for the ballast. */
  measure(): void {
    const { keyList, pool, coding, guards } = this.context;
    const reserveBytes = RESERVE_UNITS * coding.unitSizeBytes + 1.1 * keyList.changes.deltaBytes;
    this.parts.ballast.measure();
    this.parts.claims.keepBack(reserveBytes, pool.holders.values());
    const withDecoys = {
      ...coding,
      unitSizeBytes: coding.unitSizeBytes * (1 + guards.decoys / coding.n) + ROWS_OF_STRIPE_BYTES,
    };
    const owedBytes = ({ id }: Holder): number => keyList.garbage.countOn(id) * coding.unitSizeBytes;
    this.room = roomIn(pool, withDecoys, reserveBytes + RESERVE_UNITS * coding.unitSizeBytes, owedBytes);
    this.stripesPerUnit = Math.max(1, pool.keepers().length - coding.n + 1);
    this.landedSinceMeasured = 0;
    this.deltaBytesWhenMeasured = keyList.changes.deltaBytes;
    this.unpromisedWhenMeasured = this.parts.claims.unpromised.ended;
    this.movingWhenMeasured = this.parts.claims.unpromised.begun - this.unpromisedWhenMeasured;
  }

  /** Negative for bytes that have gone into a stripe, or been dropped. */
  noteDirty(sizeBytes: number): void {
    this.dirtyBytes += sizeBytes;
  }

  noteOverwritten(sizeBytes: number, fileBytes: number): void {
    this.churn.note(sizeBytes, fileBytes);
  }

  noteLanded(): void {
    this.landedSinceMeasured++;
  }

  totalBytes(): number {
    return this.room.totalStripes * this.context.capacityBytes;
  }

  /** What `df` shows. Moves take room and soon give it back, so they are left out. */
  offeredBytes(): number {
    const { backlog } = this.parts;
    const stripes = this.room.offeredStripes + this.movingWhenMeasured - this.landedSinceMeasured - backlog.count;
    return Math.max(0, stripes * this.context.capacityBytes - this.dirtyBytes);
  }

  freeBytes(): number {
    return Math.max(0, this.spareBytes(this.room.freeStripes));
  }

  /** Dirty bytes may have to go into the journal too. */
  get dirtyLimitBytes(): number {
    return Math.max(
      2 * this.context.capacityBytes,
      Math.min(this.parts.homeRoom.spareBytes, this.journalLimitBytes) / 4,
    );
  }

  /** For a change that adds rows but no bytes. They too must fit the pool, or no deletion could be recorded. */
  requireRowRoom(): void {
    const { keyList, coding } = this.context;
    this.requireHomeRoom();
    const limitBytes = keyList.state.get('rowLimitBytes') ?? null;
    if (this.fitsPool(1)) {
      if (limitBytes !== null) keyList.state.set('rowLimitBytes', null);
      return;
    }
    const usedBytes = keyList.database.usedBytes();
    const graceBytes = ROW_GRACE_BYTES + ROW_GRACE_UNITS * coding.unitSizeBytes;
    keyList.state.set('rowLimitBytes', Math.min(limitBytes ?? Number.POSITIVE_INFINITY, usedBytes + graceBytes));
    if (limitBytes === null || usedBytes < limitBytes) return;
    this.requirePoolRoom(1).catch(() => undefined);
    throw poolIsFull();
  }

  private requireHomeRoom(): void {
    const { durability, homeRoom } = this.parts;
    durability.relieveHome(true);
    if (homeRoom.spareBytes <= 0) throw homeRoom.full();
  }

  /** Undefined if `sizeBytes` more may be written at once. Throws or rejects if they never will. */
  admit(sizeBytes: number): Promise<void> | undefined {
    this.requireHomeRoom();
    const freeing = this.churn.keepUp();
    if (freeing) return freeing.then(() => this.admit(sizeBytes));
    if (this.fitsPool(sizeBytes) && !this.parts.durability.holdsWriters && !this.crowded()) return undefined;
    return this.waitForRoom(sizeBytes);
  }

  /** For a cut that is made at once. It leaves a pack that may be nearly empty, quicker than the background merges them. */
  async withRoomKept(commit: () => Promise<void>): Promise<void> {
    await commit().catch(async (error: unknown) => {
      if (!isKind(error, 'full')) throw error;
      await this.lastResort.run();
      await commit();
    });
    if (!this.fitsPool(STRIPES_KEPT_FREE * this.context.capacityBytes)) await this.lastResort.run();
  }

  private spareBytes(stripes: number): number {
    const { keyList, coding } = this.context;
    const rowBytes =
      Math.max(0, keyList.changes.deltaBytes - this.deltaBytesWhenMeasured) + INODE_BYTES * keyList.inodes.changedCount;
    const forRows = (this.stripesPerUnit * ROW_COST * rowBytes) / coding.unitSizeBytes;
    const unpromised = this.parts.claims.unpromised.begun - this.unpromisedWhenMeasured;
    return (
      (stripes - forRows - this.landedSinceMeasured - unpromised - this.parts.backlog.count) *
        this.context.capacityBytes -
      this.dirtyBytes
    );
  }

  private fitsPool(sizeBytes: number): boolean {
    return this.parts.backlog.obstacle?.kind !== 'full' && this.spareBytes(this.room.acceptableStripes) >= sizeBytes;
  }

  /** Whatever is in memory may have to go into the journal, so the home's free space bounds it too. */
  private crowded(): boolean {
    const { context } = this;
    const { backlog, durability, homeRoom } = this.parts;
    const limitBytes = Math.min(BACKLOG_MEMORY_BYTES, homeRoom.spareBytes / 2, this.journalLimitBytes);
    if (backlog.memoryBytes >= Math.max(limitBytes, 2 * context.capacityBytes)) return true;
    return durability.journalBytes >= this.journalLimitBytes && backlog.pendingBytes() > context.capacityBytes;
  }

  private async waitForRoom(sizeBytes: number): Promise<void> {
    const { context } = this;
    const { backlog, durability } = this.parts;
    if (!this.fitsPool(sizeBytes)) await this.requirePoolRoom(sizeBytes);
    for (let spilled = false; durability.holdsWriters || this.crowded(); ) {
      backlog.ship();
      if (durability.holdsWriters) await durability.writersMayGo.wait();
      else if (backlog.moving) {
        const few = backlog.count <= context.guards.batchStripes;
        await (few ? this.parts.puts.hurrying(backlog.progress.wait()) : backlog.progress.wait());
      } else if (durability.journalBytes >= this.journalLimitBytes && spilled) {
        const why = backlog.obstacle?.message ?? 'The pool takes no writes.';
        throw new ScarfsError(
          backlog.obstacle?.kind === 'full' ? 'full' : 'offline',
          `The journal is at its limit. ${why}`,
        );
      } else {
        await durability.persist(0);
        backlog.spill();
        this.requireHomeRoom();
        spilled = true;
      }
    }
  }

  /** Space may be owed by deletions that are not due yet, or may have been freed by somebody else. */
  private async requirePoolRoom(sizeBytes: number): Promise<void> {
    const { world, keyList } = this.context;
    const owed = keyList.extents.touched.size > 0 || keyList.garbage.holders().length > 0;
    if (world.steadyMs() - this.lastResortMs > (owed ? 100 : 1000)) {
      await this.lastResort.run();
      this.lastResortMs = world.steadyMs();
    }
    if (!this.fitsPool(sizeBytes)) throw poolIsFull();
  }
}
