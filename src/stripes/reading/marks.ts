import { Rounds } from '../../guards/rounds.js';
import { randomBetween } from '../../world.js';
import type { Context } from '../context.js';

/** A stripe that is being read is marked again this often, so the delay since its last read is 10 to 60 s. */
const REMARK_MS = 5000;
const MIN_DELAY_MS = 10_000 + REMARK_MS;
const MAX_DELAY_MS = 60_000;
const MAX_RECENT = 10_000;

/** Marks stripes for rekeying as they are read. */
export class Marks {
  private readonly recent = new Map<number, number>();
  private readonly feigned = new Map<number, () => void>();
  private readonly rounds: Rounds;

  constructor(
    private readonly context: Context,
    readonly onAccess: boolean,
  ) {
    this.rounds = new Rounds({ ...context.world, nowMs: context.clockMs }, MIN_DELAY_MS, MAX_DELAY_MS);
  }

  noteRead(stripe: number): void {
    if (!this.onAccess) return;
    const { world, keyList } = this.context;
    const nowMs = world.steadyMs();
    if (nowMs - (this.recent.get(stripe) ?? -REMARK_MS) < REMARK_MS) return;
    if (this.recent.size >= MAX_RECENT) this.recent.clear();
    this.recent.set(stripe, nowMs);
    this.feigned.delete(stripe);
    keyList.moves.set(stripe, this.dueMs());
  }

  /** For a stripe that a guard fetched. `onCleared` is called unless a reader has marked it too. */
  noteFeigned(stripe: number, onCleared: () => void): void {
    const { moves } = this.context.keyList;
    if (!this.onAccess || moves.has(stripe)) return;
    if (this.feigned.size < MAX_RECENT) this.feigned.set(stripe, onCleared);
    moves.set(stripe, this.dueMs());
  }

  clear(stripe: number): void {
    this.recent.delete(stripe);
    this.feigned.get(stripe)?.();
    this.feigned.delete(stripe);
    this.context.keyList.moves.remove(stripe);
  }

  private dueMs(): number {
    const { world, guards } = this.context;
    if (guards.batchStripes > 1) return this.rounds.dueMs();
    return this.context.clockMs() + randomBetween(world, MIN_DELAY_MS, MAX_DELAY_MS);
  }
}
