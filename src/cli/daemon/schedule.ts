import { setTimeout as sleep } from 'node:timers/promises';

/** Timers stand still while a machine sleeps, so the clock is looked at this often. */
const CHECK_MS = 60_000;

/** False if the signal aborted first. */
export async function waitUntil(dueMs: number, clockMs: () => number, signal: AbortSignal): Promise<boolean> {
  while (!signal.aborted && dueMs > clockMs())
    await sleep(Math.min(dueMs - clockMs(), CHECK_MS), undefined, { signal }).catch(() => {});
  return !signal.aborted;
}
