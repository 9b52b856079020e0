import { randomBetween, type World } from '../world.js';

/** Far less than a tick of the mover, so it shuffles a round without splitting it. */
const JITTER_MS = 16;

/**
 * Gives the stripes that are read at about one time the same time to move. One that moved alone would be
 * followed to its new names by the clock.
 */
export class Rounds {
  private nextMs = 0;

  constructor(
    private readonly world: World,
    private readonly minDelayMs: number,
    private readonly maxDelayMs: number,
  ) {}

  /** From `minDelayMs` to `maxDelayMs` from now. */
  dueMs(): number {
    const { world, minDelayMs } = this;
    const nowMs = world.nowMs();
    const longestMs = this.maxDelayMs - JITTER_MS;
    if (this.nextMs < nowMs + minDelayMs || this.nextMs > nowMs + longestMs)
      this.nextMs = nowMs + randomBetween(world, (minDelayMs + longestMs) / 2, longestMs);
    return this.nextMs + randomBetween(world, 0, JITTER_MS);
  }
}
