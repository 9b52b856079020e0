import { ValueWriter } from '../codec/values.js';
import type { Cell } from './database.js';

/**
 * How far a change must travel. `pool` is not safe until the replica has it. `chore` makes the replica
 * due too, but nothing of the user's depends on it. `quiet` rides along with the next delta but may be
 * lost, so it suits only what is safe to forget. `home` stays out of the replica.
 */
export type Reach = 'pool' | 'chore' | 'quiet' | 'home';

/** Beyond this the replica is better served by a checkpoint than by memory. */
const MAX_DELTA_BYTES = 96 * 1024 * 1024;
/** Each part of a delta is compressed by itself. */
const PART_BYTES = 1024 * 1024;

/**
 * Every change of a row, encoded once and queued for the journal and for the replica. A change is a
 * list: the table's number and the row, or minus the number and the key of a row that is removed.
 */
export class ChangeLog {
  private journal = new ValueWriter();
  private delta: Buffer[] = [];
  private deltaTail = new ValueWriter();
  deltaBytes = 0;
  /** Counts the times that the delta was dropped for its size. */
  overflows = 0;
  /** Counts the changes that make the replica due. */
  poolChanges = 0;
  /** What that count was after the last change that is more than a chore. */
  lastAtStake = -1;
  uncommitted = 0;

  record(table: number, cells: readonly Cell[], reach: Reach): void {
    const start = this.journal.length;
    this.journal.listAfter(table, cells);
    this.uncommitted++;
    if (reach === 'home') return;
    if (reach !== 'quiet') this.poolChanges++;
    if (reach === 'pool') this.lastAtStake = this.poolChanges;
    this.deltaTail.raw(this.journal.bytes(start));
    this.deltaBytes += this.journal.length - start;
    if (this.deltaTail.length >= PART_BYTES) this.peekDelta();
    if (this.deltaBytes > MAX_DELTA_BYTES) {
      this.dropDelta(this.peekDelta().length);
      this.overflows++;
    }
  }

  peekJournal(): Buffer {
    return this.journal.bytes();
  }

  dropJournal(): void {
    this.journal = new ValueWriter();
  }

  /** The changes that the replica lacks. They stay queued until `dropDelta` is told how many parts to drop. */
  peekDelta(): Buffer[] {
    if (this.deltaTail.length > 0) {
      this.delta.push(this.deltaTail.bytes());
      this.deltaTail = new ValueWriter();
    }
    return [...this.delta];
  }

  dropDelta(parts: number): void {
    for (const part of this.delta.splice(0, parts)) this.deltaBytes -= part.length;
  }
}
