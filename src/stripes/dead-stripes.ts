import { capacityBytes } from '../codec/codec.js';
import { drawnSeed, tokenChain } from '../codec/keys.js';
import { ANYWHERE, NEVER_NAMED, SPARSE_SHARE } from '../keylist/queues.js';
import { isStream } from '../keylist/shares.js';
import { Role } from '../keylist/stripes.js';
import type { Context } from './context.js';
import type { DrawWindow } from './draws.js';
import type { Backlog } from './writing/backlog.js';
import type { Durability } from './writing/durability.js';

const STRIPES_BETWEEN_PAUSES = 200;

/** Finds the stripes that nothing points to any more, and those that are mostly dead. */
export class DeadStripes {
  /** Stripes that the mover has written and is about to point extents at. */
  readonly held = new Set<number>();
  /** What is left of a sweep. It goes a page at a time, so that its memory does not grow with the volume. */
  private unswept: Iterator<number[]> | null = null;

  constructor(
    private readonly context: Context,
    private readonly backlog: Backlog,
    private readonly durability: Pick<Durability, 'relieveHome'>,
  ) {}

  /** Must not run while a cut waits for its stripes: it might drop one. */
  async run(): Promise<void> {
    const { touched } = this.context.keyList.extents;
    let count = 0;
    do {
      for (const id of [...touched]) {
        if (!this.held.has(id) && this.examine(id)) touched.delete(id);
        this.durability.relieveHome(false);
        if (++count % STRIPES_BETWEEN_PAUSES === 0) await this.context.world.pause();
      }
    } while (this.touchMore());
  }

  /**
   * After a crash or a recovery: has every stripe examined, and discards the units of every draw that
   * did not become a stripe, whether or not they were put. If this home `knowsEveryCut`, they need not wait for
   * another, which may need their room.
   */
  sweepAfterCrash(windows: readonly DrawWindow[], knowsEveryCut: boolean): void {
    const { keyList, pool } = this.context;
    const holders = [ANYWHERE, ...pool.holders.keys()];
    const cut = knowsEveryCut ? NEVER_NAMED : keyList.counters.cut;
    this.unswept = keyList.stripes.idPages();
    this.touchMore();
    const used = new Set<number>();
    const recent = windows.length > 0 ? keyList.stripes.placed(Math.min(...windows.map(({ from }) => from))) : [];
    for (const { draw } of recent) used.add(draw);
    for (const { key, from, to, links } of windows) {
      for (let draw = from; draw < to; draw++) {
        const tokens = used.has(draw) ? [] : tokenChain(drawnSeed(key, draw), links);
        const owed = tokens.flatMap((token) => holders.flatMap((holder) => keyList.garbage.get(holder, token) ?? []));
        // The run that noted these may have ended before the replica heard of them.
        for (const row of owed) if (row.cut === NEVER_NAMED) keyList.garbage.add(row);
        if (owed.length === 0) for (const token of tokens) this.context.discardUnit(ANYWHERE, token, cut);
      }
    }
  }

  private touchMore(): boolean {
    const page = this.unswept?.next();
    if (!page || page.done) return false;
    for (const id of page.value) this.context.keyList.extents.touched.add(id);
    return true;
  }

  /** False if it must be looked at again once it has landed. */
  private examine(id: number): boolean {
    const { keyList, coding } = this.context;
    const stripe = keyList.stripes.get(id);
    if (!stripe || stripe.role === Role.replica) return true;
    const liveBytes = keyList.extents.liveBytes(id);
    if (liveBytes === 0) {
      if (!this.backlog.drop(id)) return false;
      // What came and went between two cuts gives its room back without one.
      const { nextDraw = Number.POSITIVE_INFINITY } = keyList.state.require('cut');
      this.context.discard(stripe, stripe.draw >= nextDraw && !isStream(stripe.owner) ? NEVER_NAMED : undefined);
      keyList.stripes.remove(stripe);
      keyList.moves.remove(id);
      keyList.sparse.remove(id);
      return true;
    }
    if (!stripe.iv) return false;
    if (liveBytes < SPARSE_SHARE * capacityBytes(this.context.geometryOf(stripe))) {
      keyList.sparse.set({ stripe: id, owner: coding.pack && !isStream(stripe.owner) ? 0 : stripe.owner, liveBytes });
    } else keyList.sparse.remove(id);
    return true;
  }
}
