import type { Query } from '../database.js';
import type { Extent, ExtentRow } from '../extent.js';
import type { Extents } from '../extents.js';
import { CHUNK_PREFIX } from '../schema.js';

/** Of the extents that hold one part of a chunk, those in the newest stripes are tried. */
const MAX_TRIED = 8;
const MAX_PARTS = 32;

/**
 * Finds chunks by the names that extents carry. There is no table beside them, so a chunk is known for exactly as long
 * as some file or snapshot has its bytes, and no move, crash or deletion can leave a stale entry.
 */
export class ChunkIndex {
  private readonly partsAt: Query<ExtentRow>;

  constructor(private readonly extents: Extents) {
    this.partsAt = extents.versions.table.where(
      `${CHUNK_PREFIX} = substr(?, 1, 8) AND chunkAt = ? AND chunk IS NOT NULL AND chunk = ? ORDER BY stripe DESC LIMIT ${MAX_TRIED}`,
    );
  }

  /** Extents that make up the whole chunk, as if it began at `start`. Null if those that may be used do not. */
  find(name: Buffer, sizeBytes: number, start: number, mayUse: (extent: ExtentRow) => boolean): Extent[] | null {
    const parts: Extent[] = [];
    for (let at = 0; at < sizeBytes; ) {
      const part = this.partsAt
        .all(name, at, name)
        .sort((a, b) => b.length - a.length)
        .find((row) => row.chunkBytes === sizeBytes && at + row.length <= sizeBytes && mayUse(row));
      if (!part || parts.push({ ...part, start: start + at }) > MAX_PARTS) return null;
      at += part.length;
    }
    return parts;
  }

  /** A name that outlives some of its bytes would let somebody with the key test guesses at them. Yields between pages. */
  *forgetIncomplete(): Generator<void> {
    const { table } = this.extents.versions;
    if (table.database.format === 1) return;
    for (const page of table.pages('length < chunkBytes')) {
      for (const row of page) {
        if (this.find(row.chunk as Buffer, row.chunkBytes ?? 0, 0, () => true)) continue;
        table.put({ ...row, chunk: null, chunkAt: null, chunkBytes: null });
      }
      yield;
    }
  }
}
