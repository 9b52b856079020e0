import { closedError } from '../gate.js';
import { type GetResult, StoreError } from '../store.js';
import { type Departure, Lane } from './lane.js';
import { Attempts } from './retry.js';

/** Of the requests that move no unit. */
const SMALL_AT_ONCE = 16;
/** A store that asks for a longer pause is offline until then. */
const LONGEST_PAUSE_MS = 120_000;
const LONGEST_BAN_MS = 3_600_000;
/** What may pass in one time-out: at 30 s, a little over half of 0.5 Mbit/s. */
const BYTES_PER_TIMEOUT = 1024 * 1024;
/** A reply that trickles never looks stalled, so a whole request gets this many time-outs and no more. */
const TIMEOUTS_PER_REQUEST = 20;

export interface LineClock {
  steadyMs(): number;
  /** Returns a function that cancels the call. */
  after(delayMs: number, action: () => void): () => void;
}

const realClock: LineClock = {
  steadyMs: () => performance.now(),
  after(delayMs, action) {
    const timer = setTimeout(action, delayMs);
    return () => clearTimeout(timer);
  },
};

export interface StallWatch {
  /** Some bytes have come. */
  progress(): void;
  stop(): void;
}

/** The lanes of this process that move units now, and the size of those. They may all share one line. */
const moving = new Map<Lane, number>();

/**
 * The way to one service: how many requests run at once, how long each may take, and which are made again. Each
 * `attempt` makes one request, and is repeated if it fails as `unavailable`.
 */
export class Line {
  private readonly lanes: Record<'puts' | 'gets' | 'small', Lane>;
  private answers = 0;
  private pause: { untilMs: number; error: StoreError } | null = null;
  private readonly sleepers = new Set<() => void>();
  private closed = false;

  constructor(
    greatestWidth: number,
    private readonly clock = realClock,
  ) {
    // The system takes a put's bytes at once and shows no progress, so only one that has ended says what fits.
    this.lanes = {
      puts: new Lane(1, greatestWidth),
      gets: new Lane(greatestWidth, greatestWidth),
      small: new Lane(4, SMALL_AT_ONCE),
    };
  }

  /** Whether some store of this process is moving a unit, behind which a packet may have to wait. */
  get isShared(): boolean {
    return [...moving.keys()].some((lane) => lane !== this.lanes.puts && lane !== this.lanes.gets);
  }

  put<Result>(sizeBytes: number, attempt: () => Promise<Result>): Promise<Result> {
    return this.run(this.lanes.puts, sizeBytes, attempt, () => true);
  }

  get(sizeBytes: number, attempt: () => Promise<GetResult>): Promise<GetResult> {
    return this.run(this.lanes.gets, sizeBytes, attempt, (result) => result === 'found');
  }

  /** For a request that moves no unit. It does not wait behind those that do. */
  ask<T>(attempt: () => Promise<T>): Promise<T> {
    return this.run(this.lanes.small, 0, attempt, () => false);
  }

  /** One small request for each item. They queue a few at a time, so that others get a turn. */
  async askForEach<T>(items: readonly T[], attempt: (item: T) => Promise<void>): Promise<void> {
    for (let start = 0; start < items.length; start += 2 * SMALL_AT_ONCE) {
      const asked = items.slice(start, start + 2 * SMALL_AT_ONCE).map((item) => this.ask(() => attempt(item)));
      await Promise.allSettled(asked);
      await Promise.all(asked);
    }
  }

  /** Calls `giveUp` if a request shows no progress in time. It gets longer if a unit for each store has to pass. */
  watch(timeoutMs: number, giveUp: () => void): StallWatch {
    const { clock } = this;
    const startMs = clock.steadyMs();
    let [progressMs, limitMs] = [startMs, timeoutMs];
    const check = (): void => {
      const movingBytes = [...moving.values()].reduce((sum, sizeBytes) => sum + sizeBytes, 0);
      limitMs = Math.max(limitMs, (timeoutMs * movingBytes) / BYTES_PER_TIMEOUT);
      const leftMs = Math.min(progressMs + limitMs, startMs + TIMEOUTS_PER_REQUEST * limitMs) - clock.steadyMs();
      if (leftMs > 0) cancel = clock.after(leftMs, check);
      else giveUp();
    };
    let cancel = clock.after(timeoutMs, check);
    return {
      progress: () => {
        progressMs = clock.steadyMs();
      },
      stop: () => cancel(),
    };
  }

  /** Refuses the requests that wait and all later ones. */
  close(): void {
    this.closed = true;
    for (const lane of Object.values(this.lanes)) lane.refuseWaiting();
    for (const wake of this.sleepers) wake();
  }

  /** A request keeps its turn between attempts, so a store that fails is asked less. */
  private async run<T>(
    lane: Lane,
    sizeBytes: number,
    attempt: () => Promise<T>,
    hasMoved: (result: T) => boolean,
  ): Promise<T> {
    if (this.closed) throw closedError();
    await lane.enter();
    if (sizeBytes > 0) moving.set(lane, sizeBytes);
    const attempts = new Attempts(this.answers, this.clock.steadyMs());
    let hasTurn = true;
    try {
      for (;;) {
        while (this.pausedMs() > 0) await this.sleep(this.pausedMs());
        const departure = { startMs: this.clock.steadyMs(), running: lane.running };
        try {
          const result = await attempt();
          this.answers++;
          if (hasMoved(result)) lane.noteTransfer(departure, this.clock.steadyMs());
          else lane.noteAnswer(this.clock.steadyMs());
          return result;
        } catch (error) {
          await this.sleep(this.delayAfter(error, lane, departure, attempts));
        }
        hasTurn = false;
        await lane.reenter();
        hasTurn = true;
      }
    } finally {
      if (hasTurn) lane.leave();
      if (lane.running === 0) moving.delete(lane);
    }
  }

  /** Throws the error if there is to be no further attempt. */
  private delayAfter(error: unknown, lane: Lane, departure: Departure, attempts: Attempts): number {
    if (this.closed || !(error instanceof StoreError) || error.fault !== 'unavailable') throw error;
    const [nowMs, { retryAfterMs }] = [this.clock.steadyMs(), error];
    if (retryAfterMs === undefined) lane.noteFailure(departure, nowMs);
    else {
      lane.noteThrottle(departure, nowMs);
      const untilMs = nowMs + Math.min(retryAfterMs, LONGEST_BAN_MS);
      if (untilMs > (this.pause?.untilMs ?? nowMs)) this.pause = { untilMs, error };
    }
    const delayMs = attempts.failed(retryAfterMs !== undefined, this.answers, nowMs);
    if (delayMs !== null) return delayMs;
    // Or each would wait as long again, one after another.
    if (attempts.isStoreDown) for (const each of Object.values(this.lanes)) each.refuseWaiting(error);
    throw error;
  }

  /** Throws if no request may be made, now or soon. */
  private pausedMs(): number {
    if (this.closed) throw closedError();
    const leftMs = this.pause ? this.pause.untilMs - this.clock.steadyMs() : 0;
    if (leftMs > LONGEST_PAUSE_MS) throw this.pause?.error;
    return leftMs;
  }

  /** Ends early if the line is closed. */
  private sleep(delayMs: number): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        cancel();
        this.sleepers.delete(wake);
        resolve();
      };
      const cancel = this.clock.after(delayMs, wake);
      this.sleepers.add(wake);
    });
  }
}
