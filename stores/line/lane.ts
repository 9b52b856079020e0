import { closedError, MAX_WAITING, tooManyWaiting } from '../gate.js';

/** How much longer than it would take alone a transfer may take, for sharing the line with others. */
const QUEUEING_MS = 2000;
/** A transfer that takes longer than this alone is held up by the line, and not by a slow service. */
const SLOWEST_SERVICE_MS = 4000;
/** For each transfer that ends in good time, which makes four times as many in each round. */
const GROWTH = 3;
/** After being told to slow down, it grows by one in each round for this long. */
const CAUTION_MS = 10_000;
/** A service that turns some requests away however few there are must not bring the rest to a crawl. */
const LEAST_THROTTLED_WIDTH = 4;
/** A search asks for many units that are absent, and those take nothing of the line. */
const MAX_SPARE = 15;

/** How one attempt began. */
export interface Departure {
  readonly startMs: number;
  readonly running: number;
}

/**
 * One store's requests of one kind. It lets as many run at once as end in good time. Stores that share a line each
 * see their own transfers slow down, so together they keep it full and no more.
 */
export class Lane {
  running = 0;
  private spare = 0;
  private aloneMs = SLOWEST_SERVICE_MS;
  private throttledMs = Number.NEGATIVE_INFINITY;
  private readonly waiting: { enter: () => void; refuse: (error: unknown) => void }[] = [];

  constructor(
    private width: number,
    private readonly greatestWidth: number,
  ) {}

  /** Whoever has entered must `leave`. */
  enter(): Promise<void> {
    if (this.waiting.length >= MAX_WAITING) return Promise.reject(tooManyWaiting());
    return this.queue('push');
  }

  /** Before another attempt: waits, ahead of all others, if the lane has narrowed. A rejection has left it. */
  reenter(): Promise<void> {
    this.running--;
    return this.queue('unshift');
  }

  leave(): void {
    this.running--;
    this.admit();
  }

  refuseWaiting(error: unknown = closedError()): void {
    for (const { refuse } of this.waiting.splice(0)) refuse(error);
  }

  noteTransfer({ startMs, running }: Departure, nowMs: number): void {
    const [tookMs, together] = [Math.max(1, nowMs - startMs), Math.max(running, this.running)];
    this.aloneMs = Math.min(tookMs, together === 1 ? SLOWEST_SERVICE_MS : this.aloneMs);
    this.spare >>= 1;
    const fitting = (together * (this.aloneMs + QUEUEING_MS)) / tookMs;
    if (fitting < together) this.width = Math.max(1, Math.min(this.width, fitting));
    else this.grow(fitting, nowMs);
  }

  /** For a request that moved no unit. */
  noteAnswer(nowMs: number): void {
    if (nowMs - this.throttledMs >= CAUTION_MS) this.spare = Math.min(this.spare + 1, MAX_SPARE);
  }

  /** A failure that was long in coming may be a line that is overfull. */
  noteFailure({ startMs }: Departure, nowMs: number): void {
    if (nowMs - startMs > SLOWEST_SERVICE_MS + QUEUEING_MS) [this.width, this.spare] = [1, 0];
  }

  /** The requests that were under way together count as one warning. */
  noteThrottle({ startMs }: Departure, nowMs: number): void {
    if (startMs < this.throttledMs) return;
    this.width = Math.max(Math.min(this.width, LEAST_THROTTLED_WIDTH), Math.min(this.width, this.running) / 2);
    [this.throttledMs, this.spare] = [nowMs, 0];
  }

  private grow(fitting: number, nowMs: number): void {
    const step = nowMs - this.throttledMs < CAUTION_MS ? 1 / this.width : GROWTH;
    this.width = Math.min(this.width + step, fitting, this.greatestWidth);
  }

  private queue(end: 'push' | 'unshift'): Promise<void> {
    return new Promise((enter, refuse) => {
      this.waiting[end]({ enter, refuse });
      this.admit();
    });
  }

  private admit(): void {
    const width = Math.min(Math.round(this.width) + this.spare, this.greatestWidth);
    while (this.running < width && this.waiting.length > 0) {
      this.running++;
      this.waiting.shift()?.enter();
    }
  }
}
