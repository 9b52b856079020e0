import { availableParallelism } from 'node:os';

const SPIN_US = 60;
const MAX_CREDIT = 8;
const PROBE_EVERY = 64;

/**
 * How long to look for the next request before sleeping. A busy program sends it within microseconds of our reply,
 * and waking up takes longer than answering it. Spinning stops when it no longer pays, and is tried again now and then.
 */
export class Spin {
  private readonly hasSpareCore = availableParallelism() > 1;
  private credit = MAX_CREDIT;
  private skipped = 0;

  nextUs(): number {
    if (!this.hasSpareCore) return 0;
    if (this.credit > 0) return SPIN_US;
    this.skipped = (this.skipped + 1) % PROBE_EVERY;
    return this.skipped === 0 ? SPIN_US : 0;
  }

  record(caughtRequest: boolean): void {
    this.credit = caughtRequest ? Math.min(this.credit + 1, MAX_CREDIT) : Math.max(this.credit - 2, 0);
  }
}
