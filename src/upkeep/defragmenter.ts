import { isKind } from '../errors.js';
import type { ExtentRow } from '../keylist/extent.js';
import type { Context } from '../stripes/context.js';
import type { Pace } from './bulk-moves.js';
import { movable } from './movable.js';
import { REPACK_BYTES, type Repacker } from './repacking/repack.js';

/** More extents than this for a stripe's worth of a file slow its reading down. */
const MAX_EXTENTS_PER_STRIPE = 8;

interface Scattered {
  extents: ExtentRow[];
  next: number | null;
}

/** Decides what to repack to make a file quick to read. */
export class Defragmenter {
  constructor(
    private readonly context: Context,
    private readonly repacker: Pick<Repacker, 'repack'>,
  ) {}

  /** Rewrites, in order, the parts of files that lie scattered in small pieces and have been left alone for a while. */
  async defragment(pace: Pace): Promise<void> {
    const { keyList, capacityBytes, clockMs, pool, coding } = this.context;
    const mayMove = movable(this.context, ({ writable }) => writable);
    const isPossible = pool.writableDomains() >= coding.n;
    for (const ino of isPossible ? keyList.fragmented.due(clockMs(), 1000) : []) {
      for (let from: number | null = 0; from !== null; ) {
        const { extents, next }: Scattered = this.scatteredFrom(ino, from, capacityBytes);
        try {
          if (extents.length > 0)
            await this.repacker.repack(
              extents.filter(({ stripe }) => mayMove(stripe)),
              { rechunks: true },
            );
        } catch (error) {
          if (!isKind(error, 'unreadable')) throw error;
        }
        if (extents.length > 0 || next !== null) await pace.betweenBatches?.();
        from = keyList.fragmented.isDue(ino, clockMs()) ? next : null;
      }
      if (keyList.fragmented.isDue(ino, clockMs())) keyList.fragmented.remove(ino);
    }
  }

  /** For a stripe's worth of a file. */
  private isScattered(extents: readonly ExtentRow[]): boolean {
    const { isOn, minBytes } = this.context.chunker;
    if (!isOn) return extents.length > MAX_EXTENTS_PER_STRIPE;
    // Chunks and their frames have an extent each, so only small ones count. What was packed as it came has yet to become a chunk.
    const untreated = extents.filter(({ pieceKey, chunk, frameBytes }) => pieceKey && !chunk && !frameBytes);
    return (
      extents.filter(({ length }) => length < minBytes / 2).length > MAX_EXTENTS_PER_STRIPE ||
      untreated.reduce((sum, { length }) => sum + length, 0) >= 2 * minBytes
    );
  }

  /** One call's worth of extents to repack, and the offset to go on from. */
  private scatteredFrom(ino: number, from: number, capacityBytes: number): Scattered {
    const extents: ExtentRow[] = [];
    let group: ExtentRow[] = [];
    let [groupBytes, takenBytes, seen] = [0, 0, 0];
    const closeGroup = (): void => {
      if (this.isScattered(group)) {
        for (const extent of group) extents.push(extent);
        takenBytes += groupBytes;
      }
      [group, groupBytes] = [[], 0];
    };
    for (const extent of this.context.keyList.extents.within(ino, from, Number.MAX_SAFE_INTEGER)) {
      group.push(extent);
      groupBytes += extent.length;
      const enough = ++seen >= 20_000;
      if (groupBytes >= capacityBytes || enough) closeGroup();
      if (takenBytes >= REPACK_BYTES || enough) return { extents, next: extent.start + extent.length };
    }
    closeGroup();
    return { extents, next: null };
  }
}
