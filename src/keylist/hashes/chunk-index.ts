import type { Cell, Query } from '../database.js';
import { type Extent, type ExtentCells, type ExtentRow, fromCells } from '../extent.js';
import type { Extents } from '../extents.js';
import { CHUNK_PREFIX } from '../schema.js';

/** Of the extents that hold one part of a chunk, those in the newest stripes are tried. */
const MAX_TRIED = 8;
const MAX_PARTS = 32;
const MAX_REMEMBERED = 65_536;
const CHUNK_CELL = 9;

/** Small enough for the engine to keep it out of the heap. */
const hintOf = (name: Buffer): number => (name.length < 4 ? 0 : name.readInt32LE() >> 2);

/**
 * Finds chunks by the names that extents carry. There is no table beside them, so a chunk is known for exactly as long
 * as some file or snapshot has its bytes, and no move, crash or deletion can leave a stale entry.
 */
export class ChunkIndex {
  private readonly newestAt: Query<ExtentCells>;
  private readonly partsAt: Query<ExtentCells>;
  private readonly anyStored: Query<number>;
  /** Hints of the names in rows that SQLite may have yet to see. Most chunks are new, and this spares a drain for each. */
  private readonly lately = new Set<number>();

  constructor(private readonly extents: Extents) {
    const { table } = extents.versions;
    const isPart = `${CHUNK_PREFIX} = substr(?, 1, 8) AND chunkAt = ? AND chunk IS NOT NULL AND chunk = ?`;
    this.newestAt = table.cellsWhere(`${isPart} ORDER BY stripe DESC LIMIT 1`);
    this.partsAt = table.cellsWhere(`${isPart} ORDER BY stripe DESC LIMIT ${MAX_TRIED}`);
    this.anyStored = table.database.cellQuery(
      `SELECT 1 FROM extents WHERE ${CHUNK_PREFIX} = substr(?, 1, 8) AND chunk IS NOT NULL LIMIT 1`,
      'undrained',
    );
    table.watch({ onChange: (cells) => this.note(cells[CHUNK_CELL]), forget: () => undefined });
  }

  /** Whether any extent may have a part of it. */
  has(name: Buffer): boolean {
    if (this.lately.has(hintOf(name))) this.drain();
    return this.anyStored.get(name) !== undefined;
  }

  /** Extents that make up the whole chunk, as if it began at `start`. Null if those that may be used do not. */
  find(name: Buffer, sizeBytes: number, start: number, mayUse: (extent: ExtentRow) => boolean): Extent[] | null {
    if (!this.has(name)) return null;
    const parts: Extent[] = [];
    for (let at = 0; at < sizeBytes; ) {
      const fits = (row: ExtentRow): boolean =>
        row.chunkBytes === sizeBytes && at + row.length <= sizeBytes && mayUse(row);
      const newest = this.newestAt.all(name, at, name).map(fromCells);
      const part =
        newest.find((row) => at + row.length === sizeBytes && fits(row)) ??
        this.partsAt
          .all(name, at, name)
          .map(fromCells)
          .sort((a, b) => b.length - a.length)
          .find(fits);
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

  private note(name: Cell | undefined): void {
    if (name && this.lately.add(hintOf(name as Buffer)).size >= MAX_REMEMBERED) this.drain();
  }

  private drain(): void {
    this.extents.versions.table.drain();
    this.lately.clear();
  }
}
