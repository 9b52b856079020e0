import { type World, within } from '../../world.js';

/** In files: how much may be overwritten before its room is taken back, and again while that is under way. */
const SHARE = 1 / 4;
/** A smaller file counts as having this many stripes, or it would cost a cut for every few writes. */
const LEAST_STRIPES = 80;
/** A store that hangs must not stop the writer for longer. */
const LONGEST_WAIT_MS = 30_000;

/**
 * Bounds the room that a file takes while it is overwritten. Left to the clock, dead bytes and units
 * that wait for deletion grow with the writer's speed.
 */
export class Churn {
  private share = 0;
  private freeing: Promise<unknown> | null = null;

  constructor(
    private readonly context: { readonly world: World; readonly capacityBytes: number },
    private readonly freeRoom: () => Promise<void>,
  ) {}

  note(overwrittenBytes: number, fileBytes: number): void {
    this.share += overwrittenBytes / Math.max(fileBytes, LEAST_STRIPES * this.context.capacityBytes);
  }

  /** Undefined unless a writer has to wait. */
  keepUp(): Promise<unknown> | undefined {
    if (this.share < SHARE) return undefined;
    if (this.freeing) return this.freeing;
    this.share = 0;
    const { world } = this.context;
    const work = world.pause().then(this.freeRoom);
    this.freeing = within(world, LONGEST_WAIT_MS, work).then(() => (this.freeing = null));
    return undefined;
  }
}
