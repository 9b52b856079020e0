import { setTimeout as sleep } from 'node:timers/promises';
import { forwarding } from './forwarding.js';
import { closedError, Gate } from './gate.js';
import { type Store, StoreError, type Token } from './store.js';

/** How much of an idle spell may be made up for at once. */
const BURST_MS = 250;
const REMEMBERED_TOKENS = 16;

export interface PaceClock {
  nowMs(): number;
  sleep(delayMs: number, signal: AbortSignal): Promise<void>;
}

export const realClock: PaceClock = {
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

  take(sizeBytes: number): Promise<void> {
    return this.turn.run(async () => {
      const delayMs = this.paidUntilMs - this.clock.nowMs();
      if (delayMs > 0) await this.clock.sleep(delayMs, this.closing.signal).catch(() => Promise.reject(closedError()));
      this.paidUntilMs = Math.max(this.paidUntilMs, this.clock.nowMs() - BURST_MS) + this.costMs(sizeBytes);
    });
  }

  close(): void {
    this.turn.close();
    this.closing.abort();
  }

  private costMs(sizeBytes: number): number {
    return (sizeBytes * 1000) / this.bytesPerS;
  }
}

/** Knows a get of a unit that has just passed, until the allowance for such gets is used up. */
class Rereads {
  private readonly recent: string[] = [];

  constructor(private allowance: number) {}

  note(token: Token): void {
    if (this.allowance > 0 && this.recent.push(token.toString('hex')) > REMEMBERED_TOKENS) this.recent.shift();
  }

  excuses(token: Token): boolean {
    const isExcused = this.allowance > 0 && this.recent.includes(token.toString('hex'));
    if (isExcused) this.allowance--;
    else this.note(token);
    return isExcused;
  }
}

/**
 * Holds the units put and fetched, taken together, to an average rate. A swarm's members share it.
 * In the store's whole life, `freeRereads` gets of a unit that has just passed are not counted.
 */
export function withBandwidthLimit(inner: Store, bytesPerS: number, clock = realClock, freeRereads = 0): Store {
  if (!(bytesPerS > 0)) throw new StoreError('refused', 'A bandwidth limit must be above zero.');
  const [pace, rereads] = [new Pace(bytesPerS, clock), new Rereads(freeRereads)];
  const sending = async <Result>(token: Token, unit: Buffer, send: () => Promise<Result>): Promise<Result> => {
    await pace.take(unit.length);
    const result = await send();
    rereads.note(token);
    return result;
  };
  const paced = (store: Store): Store => ({
    ...forwarding(store),
    put: (token, unit) => sending(token, unit, () => store.put(token, unit)),
    ...(store.putNew && {
      putNew: (token, unit) => sending(token, unit, async () => (await store.putNew?.(token, unit)) === true),
    }),
    // It pays afterwards, since only the answer tells whether anything was moved.
    async get(token, into) {
      const result = await store.get(token, into);
      if (result !== 'absent' && !rereads.excuses(token)) await pace.take(into.length);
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
