import { randomFraction, type World } from '../world.js';

const HOUR_MS = 3_600_000;
/** After a suspend, or a long wait for the stores, what was missed is not made up. */
const MAX_ARREARS_MS = 5000;

/** Times cover traffic as a Poisson process, so that no beat tells it from a reader. */
export class CoverClock {
  private dueMs: number;

  constructor(
    private readonly world: World,
    private readonly stripesPerHour: number,
    firstStripes: number,
  ) {
    this.dueMs = world.steadyMs() + this.waitMs(firstStripes);
  }

  get due(): boolean {
    return this.world.steadyMs() >= this.dueMs;
  }

  /** Puts the next turn off by as long as this many stripes are worth, on average. */
  spend(stripes: number): void {
    this.dueMs = Math.max(this.dueMs, this.world.steadyMs() - MAX_ARREARS_MS) + this.waitMs(stripes);
  }

  private waitMs(stripes: number): number {
    if (this.stripesPerHour === 0) return Number.POSITIVE_INFINITY;
    return (-Math.log(1 - randomFraction(this.world)) * stripes * HOUR_MS) / this.stripesPerHour;
  }
}
