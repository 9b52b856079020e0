import { randomBetween, type World } from '../world.js';

export interface StripeIds {
  /** Up to `limit` ids in order, none below `fromId`. */
  from(fromId: number, limit: number): number[];
  /** Above every id. */
  end(): number;
}

const WINDOW_STRIPES = 4096;
const WINDOW_MS = 10_000;

/**
 * Picks stripes that nobody asked for. Ids have long gaps, so it draws from a list of them: all of a small
 * volume, and a window that sweeps over a large one. A stripe may come up again at once, as it may for a reader.
 */
export class Bystanders {
  private window: number[] = [];
  private listedMs = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly world: World,
    private readonly ids: StripeIds,
  ) {}

  /** Distinct, and fewer than `count` only if there are no more. Some may have died since they were listed. */
  pick(count: number, except: readonly number[]): number[] {
    if (count <= 0) return [];
    const { world } = this;
    if (world.steadyMs() - this.listedMs >= WINDOW_MS || this.window.length < count + except.length) this.list();
    const { window } = this;
    const picked: number[] = [];
    const swaps = new Map<number, number>();
    for (let left = window.length; left > 0 && picked.length < count; left--) {
      const drawn = randomBetween(world, 0, left);
      const id = window[swaps.get(drawn) ?? drawn] as number;
      swaps.set(drawn, swaps.get(left - 1) ?? left - 1);
      if (!except.includes(id)) picked.push(id);
    }
    return picked;
  }

  private list(): void {
    const { world, ids } = this;
    const fromId = (this.window.at(-1) ?? randomBetween(world, 0, ids.end())) + 1;
    const later = ids.from(fromId, WINDOW_STRIPES);
    this.window = [...later, ...ids.from(0, WINDOW_STRIPES - later.length).filter((id) => id < fromId)];
    this.listedMs = world.steadyMs();
  }
}
