import { isKind } from '../errors.js';
import type { ExtentRow } from '../keylist/extents.js';
import type { Context } from '../stripes/context.js';
import type { Admission } from '../stripes/writing/admission.js';
import type { Pace } from './bulk-moves.js';
import type { Mover } from './mover.js';
import type { Repacker } from './repack.js';
import { REPACK_BYTES } from './repack.js';

/** Merging is put off until it frees this many stripes, so that a few small packs stay where they are. */
const MIN_GAIN_STRIPES = 4;

/** More extents than this for a stripe's worth of a file slow its reading down. */
const MAX_EXTENTS_PER_STRIPE = 8;

interface Scattered {
  extents: ExtentRow[];
  next: number | null;
}

export interface CompactorParts {
  readonly admission: Pick<Admission, 'freeBytes'>;
  readonly mover: Pick<Mover, 'merge'>;
  readonly repacker: Repacker;
}

/** Decides what to repack to give room back, or to make a file quick to read. */
export class Compactor {
  constructor(
    private readonly context: Context,
    private readonly parts: CompactorParts,
  ) {}

  private canRepack(): boolean {
    return this.context.pool.writableDomains() >= this.context.coding.n;
  }

  /** Merges stripes that are less than half alive. */
  async compact(pace: Pace): Promise<void> {
    const { keyList, capacityBytes } = this.context;
    while (this.canRepack()) {
      pace.signal?.throwIfAborted();
      const liveBytes = Math.min(REPACK_BYTES, this.parts.admission.freeBytes());
      const limit = Math.max(2 * MIN_GAIN_STRIPES, Math.min(256, Math.floor((2 * liveBytes) / capacityBytes)));
      const ids = keyList.sparse.worthMerging(capacityBytes, MIN_GAIN_STRIPES, limit).map(({ stripe }) => stripe);
      if (ids.length === 0) return;
      try {
        await this.parts.mover.merge(ids);
      } catch (error) {
        if (!isKind(error, 'unreadable')) throw error;
      }
      // A stripe that could not be read is listed again only if it loses more bytes.
      for (const id of ids) {
        keyList.sparse.remove(id);
        if (keyList.extents.liveBytes(id) > 0) keyList.extents.touched.delete(id);
      }
      await pace.betweenBatches?.();
    }
  }

  /** Rewrites, in order, the parts of files that lie scattered in small pieces and have been left alone for a while. */
  async defragment(pace: Pace): Promise<void> {
    const { keyList, capacityBytes, world } = this.context;
    for (const ino of this.canRepack() ? keyList.fragmented.due(world.nowMs(), 1000) : []) {
      for (let from: number | null = 0; from !== null; ) {
        const { extents, next }: Scattered = this.scatteredFrom(ino, from, capacityBytes);
        try {
          if (extents.length > 0) await this.parts.repacker.repack(extents);
        } catch (error) {
          if (!isKind(error, 'unreadable')) throw error;
        }
        if (extents.length > 0 || next !== null) await pace.betweenBatches?.();
        from = keyList.fragmented.isDue(ino, world.nowMs()) ? next : null;
      }
      if (keyList.fragmented.isDue(ino, world.nowMs())) keyList.fragmented.remove(ino);
    }
  }

  /** One call's worth of extents to repack, and the offset to go on from. */
  private scatteredFrom(ino: number, from: number, capacityBytes: number): Scattered {
    const extents: ExtentRow[] = [];
    let group: ExtentRow[] = [];
    let [groupBytes, takenBytes, seen] = [0, 0, 0];
    const closeGroup = (): void => {
      if (group.length > MAX_EXTENTS_PER_STRIPE) {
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
