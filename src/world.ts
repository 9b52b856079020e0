import { fdatasync, fdatasyncSync, statfsSync } from 'node:fs';
import { uptime } from 'node:os';
import { promisify } from 'node:util';
import { randomBytes } from '../stores/system-random.js';

/** Time, chance and the home's disk, passed in so that a simulator can replace them. */
export interface World {
  /** Wall-clock time, for what is stored. It may be set back. */
  nowMs(): number;
  /** For intervals within one run. It never jumps, and 0 is long ago. */
  steadyMs(): number;
  /** How long the machine has been suspended in all, which the steady clock leaves out. */
  sleptMs?(): number;
  /** In place of the name that the system has for this machine. */
  readonly machine?: string;
  /** Returns a function that cancels the call. */
  after(delayMs: number, action: () => void): () => void;
  /** Lets other work run. */
  pause(): Promise<void>;
  /** Fit for keys. */
  randomBytes(count: number): Buffer;
  syncFile(descriptor: number): Promise<void>;
  syncFileNow(descriptor: number): void;
  freeBytes(path: string): number;
}

const UPTIME_AT_START_MS = uptime() * 1000 - performance.now();
const STARTED_MS = Date.UTC(2000, 0);

let lastSleep = { skewMs: 0, sleptMs: 0 };

/** Asking for the uptime is slow, and a sleep shows in the wall clock first. */
function sleptMs(): number {
  const skewMs = Date.now() - performance.now();
  if (Math.abs(skewMs - lastSleep.skewMs) > 1000) {
    // The uptime is coarse, and must not make time run backwards.
    const minutes = Math.round((uptime() * 1000 - performance.now() - UPTIME_AT_START_MS) / 60_000);
    lastSleep = { skewMs, sleptMs: 60_000 * minutes };
  }
  return lastSleep.sleptMs;
}

export const realWorld: World = {
  nowMs: Date.now,
  steadyMs: () => STARTED_MS + performance.now(),
  sleptMs,
  after(delayMs, action) {
    const timer = setTimeout(action, delayMs);
    return () => clearTimeout(timer);
  },
  pause: () => new Promise((resolve) => setImmediate(resolve)),
  randomBytes,
  syncFile: promisify(fdatasync),
  syncFileNow: fdatasyncSync,
  freeBytes(path) {
    const { bavail, bsize } = statfsSync(path);
    return bavail * bsize;
  },
};

/** A clock for schedules. It starts at the wall clock's time, and does not follow when that jumps. */
export function scheduleClock(world: World): () => number {
  const elapsedMs = (): number => world.steadyMs() + (world.sleptMs?.() ?? 0);
  const offsetMs = world.nowMs() - elapsedMs();
  return () => Math.floor(offsetMs + elapsedMs());
}

export function sleep(world: World, delayMs: number): Promise<void> {
  return new Promise((resolve) => world.after(delayMs, resolve));
}

/** Uniform in [0, 1). */
export function randomFraction(world: World): number {
  return world.randomBytes(6).readUIntBE(0, 6) / 2 ** 48;
}

export function randomBetween(world: World, low: number, high: number): number {
  return Math.floor(low + randomFraction(world) * (high - low));
}

/** Shuffles in place. */
export function shuffle<T>(world: World, items: T[]): T[] {
  for (let index = items.length - 1; index > 0; index--) {
    const other = randomBetween(world, 0, index + 1);
    [items[index], items[other]] = [items[other] as T, items[index] as T];
  }
  return items;
}

/** Waits for `work` to settle, but no longer than `limitMs`. True if it settled in time. */
export function within(world: World, limitMs: number, work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const cancel = world.after(limitMs, () => resolve(false));
    const settled = (): void => {
      cancel();
      resolve(true);
    };
    work.then(settled, settled);
  });
}
