interface Terms {
  /** In a row, with no request to the store answered in between. */
  readonly attempts: number;
  /** Doubles with each attempt. The real delay is between half of it and all of it. */
  readonly firstDelayMs: number;
  /** No third or later attempt in a row starts after this long. */
  readonly patienceMs: number;
}

/** The delays add up to more than a second, since some services take one write a second to a key. */
const FAILING: Terms = { attempts: 6, firstDelayMs: 80, patienceMs: 3000 };
const THROTTLED: Terms = { attempts: 12, firstDelayMs: 200, patienceMs: 180_000 };
/** A proxy says 503 for a server that is down, too, and a command should not wait a minute to hear of that. */
const THROTTLED_FROM_THE_START: Terms = { ...THROTTLED, attempts: 6 };
/** For a request that keeps failing while others are answered. */
const ROWS_OF_ATTEMPTS = 2;
const LONGEST_DELAY_MS = 10_000;

/** The attempts at one request. */
export class Attempts {
  private count = 0;
  private inARow = 0;

  /** `answers` is how many requests the store has answered so far. */
  constructor(
    private answers: number,
    private sinceMs: number,
  ) {}

  /** Whether the store has answered nothing since the last attempt but one. */
  get isStoreDown(): boolean {
    return this.inARow > 1;
  }

  /** Notes a failure. Returns how long to wait before the next attempt, or null if there is to be none. */
  failed(isThrottled: boolean, answers: number, nowMs: number): number | null {
    if (answers !== this.answers) [this.answers, this.inARow, this.sinceMs] = [answers, 0, nowMs];
    this.count++;
    this.inARow++;
    const throttled = answers > 0 ? THROTTLED : THROTTLED_FROM_THE_START;
    const { attempts, firstDelayMs, patienceMs } = isThrottled ? throttled : FAILING;
    const isLate = this.inARow > 1 && nowMs - this.sinceMs > patienceMs;
    if (isLate || this.inARow >= attempts || this.count >= ROWS_OF_ATTEMPTS * attempts) return null;
    // While others are answered, only a store that has asked for it is given longer and longer pauses.
    return (
      Math.min(firstDelayMs * 2 ** ((isThrottled ? this.count : this.inARow) - 1), LONGEST_DELAY_MS) *
      (0.5 + Math.random() / 2)
    );
  }
}
