import { rmSync, statSync, writeFileSync } from 'node:fs';
import type { ScarfsError } from '../errors.js';
import type { KeyList } from '../keylist/keylist.js';
import type { World } from '../world.js';
import type { Home } from './home.js';

const MIB = 1024 * 1024;
/** Given up when the home's disk fills, so that deleting files can still be recorded. */
const BALLAST_BYTES = 4 * MIB;
const RESERVE_BYTES = MIB;
/** More than a changed row adds to the key-list, and than the pages that it makes a commit write. */
const ROW_BYTES = 256;
const ROW_PAGES_BYTES = 8192;
const ROWS_BETWEEN_LOOKS = 128;

/** The free space on the home's disk, and how much of it the key-list's next commit may take. */
export class HomeRoom {
  private freeBytes = Number.POSITIVE_INFINITY;
  private droppedBallast = false;
  /** `keyListBytes` is the most since the last commit, which writes the pages that were emptied too. */
  private measured: { keyListBytes: number; usedBytes: number; commits: number; uncommitted: number };
  private uncommittedAtLook = 0;

  constructor(
    private readonly home: Home,
    private readonly keyList: KeyList,
    private readonly world: World,
    private readonly keepsBallast: boolean,
  ) {
    const { database } = keyList;
    this.measured = { keyListBytes: database.fileBytes(), usedBytes: 0, commits: database.commits, uncommitted: 0 };
  }

  /**
   * What writers may still use. The space that the ballast left behind is for deletions, and the journal must
   * leave room for the commit that lets it go.
   */
  get spareBytes(): number {
    return this.freeBytes - this.commitBytes - RESERVE_BYTES - (this.droppedBallast ? BALLAST_BYTES : 0);
  }

  get isScarce(): boolean {
    return this.freeBytes < 2 * BALLAST_BYTES;
  }

  /** Whether one change of many rows could be too large to commit. */
  isCramped(): boolean {
    this.look();
    return this.freeBytes < 3 * this.measured.keyListBytes;
  }

  /** Whether the home could soon be too full for a commit, or is for a writer. */
  isTight(forWriter: boolean): boolean {
    // Another program may fill the disk between two ticks.
    if (Math.abs(this.keyList.changes.uncommitted - this.uncommittedAtLook) >= ROWS_BETWEEN_LOOKS) this.look();
    return 2 * this.commitBytes >= this.freeBytes || (forWriter && this.spareBytes <= 0);
  }

  full(): ScarfsError {
    return this.home.full();
  }

  noteWritten(sizeBytes: number): void {
    this.freeBytes -= sizeBytes;
  }

  /**
   * A commit that fails takes the open transaction with it, so it is not tried without room. Changes that are
   * safe in the journal are `worthTrying` with less than they may need.
   */
  requireForCommit(worthTrying: boolean): void {
    this.measure();
    if (this.freeBytes < this.commitBytes) this.dropBallast();
    if (this.freeBytes < Math.min(this.commitBytes, worthTrying ? RESERVE_BYTES : Number.POSITIVE_INFINITY))
      throw this.full();
  }

  /** For a change that cannot be made in steps. It goes into the journal, and then into a commit. */
  requireForRows(count: number): void {
    this.measure();
    const pagesBytes = Math.min(this.measured.keyListBytes + ROW_BYTES * count, ROW_PAGES_BYTES * count);
    if (this.spareBytes < pagesBytes + 2 * ROW_BYTES * count) throw this.full();
  }

  measure(): void {
    const { home, world } = this;
    const { database, changes } = this.keyList;
    const [usedBytes, { commits }, before] = [database.usedBytes(), database, this.measured];
    const keyListBytes = Math.max(usedBytes, commits === before.commits ? before.keyListBytes : before.usedBytes);
    this.measured = { keyListBytes, usedBytes, commits, uncommitted: changes.uncommitted };
    this.look();
    if (this.keepsBallast && this.freeBytes > 3 * BALLAST_BYTES && this.ballastBytes() < BALLAST_BYTES) {
      writeFileSync(home.ballastPath, world.randomBytes(BALLAST_BYTES), { mode: 0o600 });
      this.droppedBallast = false;
    }
  }

  private look(): void {
    this.uncommittedAtLook = this.keyList.changes.uncommitted;
    this.freeBytes = this.world.freeBytes(this.home.folder);
    if (this.freeBytes < RESERVE_BYTES / 2) this.dropBallast();
  }

  private get commitBytes(): number {
    const { changes, inodes } = this.keyList;
    const uncommitted = changes.uncommitted + inodes.changedCount;
    const keyListBytes = this.measured.keyListBytes + ROW_BYTES * Math.max(0, uncommitted - this.measured.uncommitted);
    return 1.05 * Math.min(keyListBytes, ROW_PAGES_BYTES * (uncommitted + 8));
  }

  private ballastBytes(): number {
    return statSync(this.home.ballastPath, { throwIfNoEntry: false })?.size ?? 0;
  }

  private dropBallast(): void {
    this.droppedBallast ||= this.ballastBytes() > 0;
    rmSync(this.home.ballastPath, { force: true });
    this.freeBytes = this.world.freeBytes(this.home.folder);
  }
}
