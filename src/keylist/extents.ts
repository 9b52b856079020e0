import { MAX_UNITS } from '../codec/codec.js';
import { MAX_UNIT_BYTES } from '../codec/label.js';
import type { Query } from './database.js';
import { LIVE, type Version, type Versioned, VISIBLE } from './versions.js';

export interface Range {
  /** The offset in the file. */
  readonly start: number;
  readonly length: number;
}

export interface Extent extends Range {
  readonly stripe: number;
  /** The offset in the stripe. */
  readonly at: number;
  /** In a pack, the bytes are masked with this key's stream from `skipBytes` on. */
  readonly pieceKey: Buffer | null;
  readonly skipBytes: number;
}

export interface ExtentRow extends Extent, Version {
  readonly ino: number;
}

/** A row, in the order of the table's columns. */
type ExtentCells = readonly [
  ino: number,
  start: number,
  died: number,
  born: number,
  length: number,
  stripe: number,
  at: number,
  pieceKey: Buffer | null,
  skipBytes: number,
];

function fromCells([ino, start, died, born, length, stripe, at, pieceKey, skipBytes]: ExtentCells): ExtentRow {
  return { ino, start, died, born, length, stripe, at, pieceKey, skipBytes };
}

/** Stands for the stripe of bytes that are known to be lost. No stripe has this id, so reading them fails. */
export const LOST = 0;

export const MAX_EXTENT_BYTES = MAX_UNITS * MAX_UNIT_BYTES;
const PAGE_ROWS = 512;

export const endOf = (range: Range): number => range.start + range.length;

/** The part of an extent that lies between two offsets of the file. */
export function clip<T extends Extent>(extent: T, start: number, end: number): T {
  const shift = Math.max(0, start - extent.start);
  const length = Math.min(end, endOf(extent)) - extent.start - shift;
  if (length === extent.length) return extent;
  const skipBytes = extent.pieceKey ? extent.skipBytes + shift : 0;
  return { ...extent, start: extent.start + shift, length, at: extent.at + shift, skipBytes };
}

export class Extents {
  /** Stripes that have lost bytes, or may have none, since they were last looked at. */
  readonly touched = new Set<number>();
  private readonly overlapping: Query<ExtentCells>;
  private readonly byStripe: Query<ExtentRow>;
  private readonly spansByStripe: Query<readonly [at: number, length: number]>;

  constructor(readonly versions: Versioned<ExtentRow>) {
    const { table } = versions;
    const before = `SELECT start FROM extents WHERE ino = ? AND start <= ? AND start > ? AND ${VISIBLE}
      ORDER BY start DESC LIMIT 1`;
    this.overlapping = table.database.listQuery(
      `SELECT * FROM extents
       WHERE ino = ? AND start >= coalesce((${before}), ?) AND start < ? AND start + length > ? AND ${VISIBLE}
       ORDER BY start LIMIT ${PAGE_ROWS}`,
    );
    this.byStripe = table.where('stripe = ? ORDER BY ino, start, died');
    this.spansByStripe = table.database.listQuery('SELECT at, length FROM extents WHERE stripe = ?');
  }

  /** The extents that overlap a range, whole and in order. Those already yielded may be changed. */
  *within(ino: number, start: number, end: number, epoch = LIVE): Generator<ExtentRow> {
    for (let from = start; from < end; ) {
      const before = [ino, from, from - MAX_EXTENT_BYTES, epoch, epoch];
      const page = this.overlapping.all(ino, ...before, from, end, from, epoch, epoch).map(fromCells);
      yield* page;
      from = page.length < PAGE_ROWS ? end : endOf(page.at(-1) as ExtentRow);
    }
  }

  /** Of the live tree and of every snapshot. */
  inStripe(stripe: number): ExtentRow[] {
    return this.byStripe.all(stripe);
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

  /** Has every extent that points into this range of a stripe say that those bytes are lost. */
  markLost(stripe: number, from: number, to: number): void {
    for (const row of this.inStripe(stripe)) {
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
      `SELECT DISTINCT stripe, coalesce(sizeBytes, 0) AS sizeBytes FROM extents LEFT JOIN stripes ON id = stripe
       WHERE stripe != ${LOST} AND (id IS NULL OR (iv IS NOT NULL AND at + length > sizeBytes))`,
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
    this.versions.table.putCells([ino, start, 0, born, length, stripe, at, pieceKey, skipBytes], 'pool');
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
    for (const range of ranges) {
      const from = Math.max(range.start, rest ? endOf(rest) : 0);
      if (rest) cut(rest, range);
      for (const old of this.within(ino, from, endOf(range))) {
        this.versions.remove([ino, old.start]);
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
}

/** Bytes for one range of a file. */
export interface Run {
  readonly start: number;
  readonly bytes: Buffer;
}
