import type { Cell, Query } from './database.js';
import {
  clip,
  type Extent,
  type ExtentCells,
  type ExtentRow,
  endOf,
  fromCells,
  LOST,
  MAX_EXTENT_BYTES,
  offsetOf,
  type Range,
  storedBytesSql,
} from './extent.js';
import { KnownExtents, MAX_EXTENTS_OF_FILE } from './memory/known-extents.js';
import { LIVE, type Versioned, VISIBLE } from './versions.js';

const PAGE_ROWS = 512;
/** A tree is mostly read and removed in the order in which it was made, and so of its inodes. */
const FILES_AHEAD = 64;

export class Extents {
  /** Stripes that have lost bytes, or may have none, since they were last looked at. */
  readonly touched = new Set<number>();
  private readonly overlapping: Query<ExtentCells>;
  private readonly ofFiles: Query<ExtentCells>;
  private readonly known: KnownExtents;
  private lastFetchedIno = Number.NEGATIVE_INFINITY;
  private readonly byStripe: Query<ExtentCells>;
  private readonly spansByStripe: Query<readonly [at: number, length: number]>;

  constructor(readonly versions: Versioned<ExtentRow>) {
    const { table } = versions;
    const before = `SELECT start FROM extents WHERE ino = ? AND start <= ? AND start > ? AND ${VISIBLE}
      ORDER BY start DESC LIMIT 1`;
    this.overlapping = table.cellsWhere(
      `ino = ? AND start >= coalesce((${before}), ?) AND start < ? AND start + length > ? AND ${VISIBLE}
       ORDER BY start LIMIT ${PAGE_ROWS}`,
    );
    this.ofFiles = table.cellsWhere(
      `ino BETWEEN ? AND ? AND died = 0 ORDER BY ino, start LIMIT ${MAX_EXTENTS_OF_FILE}`,
    );
    this.known = table.watch(new KnownExtents());
    this.byStripe = table.cellsWhere('stripe = ? ORDER BY ino, start, died');
    this.spansByStripe = table.database.listQuery(
      (format) => `SELECT at, ${storedBytesSql(format)} FROM extents WHERE stripe = ?`,
    );
  }

  /** The extents that overlap a range, whole and in order. Those already yielded may be changed. */
  within(ino: number, start: number, end: number, epoch = LIVE): Iterable<ExtentRow> {
    if (start >= end) return [];
    if (epoch === LIVE && !this.known.has(ino)) this.fetch(ino);
    const rows = epoch === LIVE ? (this.known.within(ino, start, end) as ExtentCells[] | undefined) : undefined;
    return rows?.map(fromCells) ?? this.inPages(ino, start, end, epoch);
  }

  /** For a file that has just been made. */
  noteEmpty(ino: number): void {
    this.known.note(ino, []);
  }

  /** Of the live tree and of every snapshot. */
  inStripe(stripe: number): ExtentRow[] {
    return this.byStripe.all(stripe).map(fromCells);
  }

  /** The bytes of a stripe that any extent points to. */
  liveBytes(stripe: number): number {
    return this.liveRanges(stripe).reduce((sum, [from, to]) => sum + to - from, 0);
  }

  /** Where they lie, in order and apart. */
  liveRanges(stripe: number): [from: number, to: number][] {
    const ranges: [number, number][] = [];
    for (const [at, length] of this.spansByStripe.all(stripe).sort((a, b) => a[0] - b[0])) {
      const last = ranges.at(-1);
      if (last && at <= last[1]) last[1] = Math.max(last[1], at + length);
      else ranges.push([at, at + length]);
    }
    return ranges;
  }

  /** Whether a frame in this stripe holds bytes that no extent points to. */
  hasDeadInFrames(stripe: number): boolean {
    if (this.versions.table.database.format === 1) return false;
    const frames = new Map<number, { covered: number; plainBytes: number }>();
    const rows = this.inStripe(stripe).filter(({ frameBytes }) => frameBytes);
    for (const row of rows.sort((a, b) => offsetOf(a) - offsetOf(b))) {
      const { covered = 0 } = frames.get(row.at) ?? {};
      if (offsetOf(row) > covered) return true;
      frames.set(row.at, { covered: Math.max(covered, offsetOf(row) + row.length), plainBytes: row.plainBytes ?? 0 });
    }
    return [...frames.values()].some(({ covered, plainBytes }) => covered < plainBytes);
  }

  /** Has every extent that points into this range of a stripe say that those bytes are lost. */
  markLost(stripe: number, from: number, to: number): void {
    for (const row of this.inStripe(stripe)) {
      if (row.frameBytes) {
        if (from < row.at + row.frameBytes && to > row.at) this.repoint([row], [{ ...row, stripe: LOST }]);
        continue;
      }
      const [start, end] = [row.start + from - row.at, row.start + to - row.at];
      const parts = [
        clip(row, row.start, start),
        { ...clip(row, start, end), stripe: LOST },
        clip(row, end, endOf(row)),
      ];
      if (start < endOf(row) && end > row.start)
        this.repoint(
          [row],
          parts.filter(({ length }) => length > 0),
        );
    }
  }

  /** The same for all bytes that lie beyond the end of their stripe, or in one that is on no record. */
  markDangling(): void {
    const query = this.versions.table.database.query<{ stripe: number; sizeBytes: number }>(
      (
        format,
      ) => `SELECT DISTINCT stripe, coalesce(sizeBytes, 0) AS sizeBytes FROM extents LEFT JOIN stripes ON id = stripe
       WHERE stripe != ${LOST} AND (id IS NULL OR (iv IS NOT NULL AND at + ${storedBytesSql(format)} > sizeBytes))`,
    );
    for (const { stripe, sizeBytes } of query.all()) this.markLost(stripe, sizeBytes, MAX_EXTENT_BYTES);
  }

  isUsed(stripe: number): boolean {
    return this.spansByStripe.get(stripe) !== undefined;
  }

  /** For a range where the file has no extent. */
  add(ino: number, extent: Extent): void {
    const { start, length, stripe, at, pieceKey, skipBytes } = extent;
    const born = this.versions.epochs.current;
    const cells: Cell[] = [ino, start, 0, born, length, stripe, at, pieceKey, skipBytes];
    const { chunk = null, chunkAt = null, chunkBytes = null, frameBytes, frameAt = 0, plainBytes = 0 } = extent;
    if (chunk || frameBytes) cells.push(chunk, chunkAt, chunkBytes);
    if (frameBytes) cells.push(frameBytes, frameAt, plainBytes);
    this.versions.table.putCells(cells, 'pool');
  }

  /** A share's extents are older than every snapshot and have no versions, so snapshots leave them alone. */
  addToStream(stream: number, extent: Extent): void {
    this.versions.table.put({ ...extent, ino: stream, born: 0, died: 0 });
  }

  removeOfStream(stream: number): void {
    this.repoint([...this.within(stream, 0, Number.MAX_SAFE_INTEGER)], []);
  }

  streams(): number[] {
    const query = this.versions.table.database.query<{ ino: number }>('SELECT DISTINCT ino FROM extents WHERE ino < 0');
    return query.all().map(({ ino }) => ino);
  }

  countOf(ino: number): number {
    return this.versions.table.counter('ino = ?')(ino);
  }

  /** Puts extents and holes, sorted and apart, in place of what is there. Returns the bytes replaced. */
  overwrite(ino: number, ranges: readonly (Extent | Range)[]): number {
    let replacedBytes = 0;
    // What is left of the last extent that was cut. It is often cut again, so it is written late.
    let rest: Extent | undefined;
    const cut = (old: Extent, range: Range): void => {
      const end = endOf(range);
      if (old.start < range.start) this.add(ino, clip(old, old.start, range.start));
      rest = endOf(old) > end ? clip(old, end, endOf(old)) : undefined;
      replacedBytes += Math.max(0, Math.min(end, endOf(old)) - Math.max(range.start, old.start));
    };
    // Reading between the changes would send each to SQLite by itself.
    let readTo = 0;
    const overlapped = ranges.map((range) => {
      const rows = this.within(ino, Math.max(range.start, readTo), endOf(range));
      if (ranges.length === 1) return rows;
      const all = [...rows];
      if (all.length > 0) readTo = endOf(all.at(-1) as ExtentRow);
      return all;
    });
    for (const [index, range] of ranges.entries()) {
      if (rest) cut(rest, range);
      for (const old of overlapped[index] ?? []) {
        // What is left of its start takes its place in the table.
        if (old.start < range.start) this.versions.preserve([ino, old.start]);
        else this.versions.remove([ino, old.start]);
        this.touched.add(old.stripe);
        cut(old, range);
      }
      if ('stripe' in range) this.add(ino, range);
    }
    if (rest) this.add(ino, rest);
    return replacedBytes;
  }

  /** Replaces rows by others that hold the same bytes, for the same epochs. */
  repoint(old: readonly ExtentRow[], replacements: readonly ExtentRow[]): void {
    const { table } = this.versions;
    for (const row of old) {
      table.remove(table.keyOf(row));
      this.touched.add(row.stripe);
    }
    for (const row of replacements) table.put(row);
  }

  private *inPages(ino: number, start: number, end: number, epoch: number): Generator<ExtentRow> {
    for (let from = start; from < end; ) {
      const page = this.overlapping
        .all(ino, ino, from, from - MAX_EXTENT_BYTES, epoch, epoch, from, end, from, epoch, epoch)
        .map(fromCells);
      yield* page;
      from = page.length < PAGE_ROWS ? end : endOf(page.at(-1) as ExtentRow);
    }
  }

  private fetch(ino: number): void {
    const isInOrder = ino > this.lastFetchedIno && ino <= this.lastFetchedIno + FILES_AHEAD;
    let last = isInOrder ? ino + FILES_AHEAD : ino;
    const rows = this.ofFiles.all(ino, last);
    // The last of these files may have more.
    if (rows.length === MAX_EXTENTS_OF_FILE) last = (rows.at(-1) as ExtentCells)[0] - 1;
    if (last < ino) this.known.note(ino, null);
    for (let one = ino, to = 0; one <= last; one++) {
      const from = to;
      while (rows[to]?.[0] === one) to++;
      this.known.note(one, rows.slice(from, to));
    }
    this.lastFetchedIno = Math.max(ino, last);
  }
}
