import { setTimeout as sleep } from 'node:timers/promises';
import { forwarding } from './forwarding.js';
import { closedError, Gate } from './gate.js';
import { type Store, StoreError } from './store.js';

/** How much of an idle spell may be made up for at once. */
const BURST_MS = 250;

export interface PaceClock {
  nowMs(): number;
  sleep(delayMs: number, signal: AbortSignal): Promise<void>;
}

const realClock: PaceClock = {
  nowMs: () => performance.now(),
  sleep: (delayMs, signal) => sleep(delayMs, undefined, { signal }),
};

/** Admits transfers in order, each once those before it have been paid for in time. */
class Pace {
  private paidUntilMs = Number.NEGATIVE_INFINITY;
  private readonly turn = new Gate(1);
  private readonly closing = new AbortController();

  constructor(
    private readonly bytesPerS: number,
    private readonly clock: PaceClock,
  ) {}

  /** False if, when its turn came, `isLikelyFree` let it pass without paying. */
  take(sizeBytes: number, isLikelyFree = (): boolean => false): Promise<boolean> {
    return this.turn.run(async () => {
      if (isLikelyFree()) return false;
      const delayMs = this.paidUntilMs - this.clock.nowMs();
      if (delayMs > 0) await this.clock.sleep(delayMs, this.closing.signal).catch(() => Promise.reject(closedError()));
      this.paidUntilMs = Math.max(this.paidUntilMs, this.clock.nowMs() - BURST_MS) + this.costMs(sizeBytes);
      return true;
    });
  }

  giveBack(sizeBytes: number): void {
    this.paidUntilMs -= this.costMs(sizeBytes);
  }

  close(): void {
    this.turn.close();
    this.closing.abort();
  }

  private costMs(sizeBytes: number): number {
    return (sizeBytes * 1000) / this.bytesPerS;
  }
}

/** Holds the units put and fetched, taken together, to an average rate. A swarm's members share it. */
export function withBandwidthLimit(inner: Store, bytesPerS: number, clock = realClock): Store {
  if (!(bytesPerS > 0)) throw new StoreError('refused', 'A bandwidth limit must be above zero.');
  const pace = new Pace(bytesPerS, clock);
  // A search asks for hundreds of absent units at once. After one, gets pay only for what they find.
  let lastWasAbsent = false;
  const paced = (store: Store): Store => ({
    ...forwarding(store),
    async put(token, unit) {
      await pace.take(unit.length);
      await store.put(token, unit);
    },
    async get(token, into) {
      const paid = await pace.take(into.length, () => lastWasAbsent);
      const result = await store.get(token, into);
      lastWasAbsent = result === 'absent';
      if (paid && lastWasAbsent) pace.giveBack(into.length);
      else if (!paid && result !== 'absent') await pace.take(into.length);
      return result;
    },
  });
  const { swarm } = inner;
  return {
    ...paced(inner),
    ...(swarm && {
      swarm: {
        nearest: (token) => swarm.nearest(token),
        keepers: (count) => swarm.keepers(count),
        member: (key) => paced(swarm.member(key)),
      },
    }),
    close() {
      pace.close();
      return inner.close();
    },
  };
}
