import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { forwarding } from './forwarding.js';
import { type Store, StoreError } from './store.js';

export interface RetryPolicy {
  readonly attempts: number;
  /** Doubles with each attempt. The real delay is between half of it and all of it. */
  readonly firstDelayMs: number;
  /** No third or later attempt starts after this long. */
  readonly patienceMs: number;
}

/** The delays add up to more than a second, since some services take one write a second to a key. */
const DEFAULT_RETRY: RetryPolicy = { attempts: 6, firstDelayMs: 80, patienceMs: 3000 };

/** So that one failure does not repeat a long run of deletes. */
const DELETES_PER_ATTEMPT = 1000;

/** Repeats a call that fails as `unavailable`. An abort ends the wait with the last failure. */
export async function retrying<T>(call: () => Promise<T>, policy = DEFAULT_RETRY, signal?: AbortSignal): Promise<T> {
  const startMs = performance.now();
  for (let attempt = 1; ; attempt++) {
    try {
      return await call();
    } catch (error) {
      const mayPass = error instanceof StoreError && error.fault === 'unavailable';
      const isLate = attempt > 1 && performance.now() - startMs > policy.patienceMs;
      if (!mayPass || isLate || attempt >= policy.attempts) throw error;
      const delayMs = policy.firstDelayMs * 2 ** (attempt - 1) * (0.5 + Math.random() / 2);
      await sleep(delayMs, undefined, { signal }).catch(() => Promise.reject(error));
    }
  }
}

/** A flush is never repeated, since its failure may mean that puts were lost. A listing retries its own pages. */
export function withRetries(inner: Store, policy = DEFAULT_RETRY): Store {
  const closing = new AbortController();
  setMaxListeners(0, closing.signal);
  const retry = <T>(call: () => Promise<T>): Promise<T> => retrying(call, policy, closing.signal);

  async function inBatches<T>(items: readonly T[], call: (batch: readonly T[]) => Promise<void>): Promise<void> {
    for (let start = 0; start < items.length; start += DELETES_PER_ATTEMPT) {
      await retry(() => call(items.slice(start, start + DELETES_PER_ATTEMPT)));
    }
  }

  const { listing } = inner;
  return {
    ...forwarding(inner),
    readLabel: () => retry(() => inner.readLabel()),
    writeLabel: (label) => retry(() => inner.writeLabel(label)),
    deleteLabel: () => retry(() => inner.deleteLabel()),
    put: (token, unit) => retry(() => inner.put(token, unit)),
    get: (token, into) => retry(() => inner.get(token, into)),
    delete: (tokens) => inBatches(tokens, (batch) => inner.delete(batch)),
    space: () => retry(() => inner.space()),
    ...(listing && {
      listing: {
        names: () => listing.names(),
        deleteNames: (names) => inBatches(names, (batch) => listing.deleteNames(batch)),
      },
    }),
    close() {
      closing.abort();
      return inner.close();
    },
  };
}
