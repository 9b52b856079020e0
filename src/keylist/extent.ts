/** What an extent is, and how to cut and compare one. */
import { MAX_UNITS } from '../codec/codec.js';
import { MAX_UNIT_BYTES } from '../codec/label.js';
import type { Version } from './versions.js';

export interface Range {
  /** The offset in the file. */
  readonly start: number;
  readonly length: number;
}

/** Says that some bytes are those of a chunk, from `chunkAt` on. That stays true wherever they move. */
export interface OfChunk {
  readonly chunk?: Buffer | null;
  readonly chunkAt?: number | null;
  readonly chunkBytes?: number | null;
}

/** Where some bytes lie. */
export interface Place {
  readonly stripe: number;
  /** The offset in the stripe: of the bytes, or of their frame. */
  readonly at: number;
  /** In a pack, what is stored is masked with this key's stream from `skipBytes` on. */
  readonly pieceKey: Buffer | null;
  readonly skipBytes: number;
  /** Set if they are compressed: the size of the frame, their offset in what it holds, and the size of that. */
  readonly frameBytes?: number | null;
  readonly frameAt?: number | null;
  readonly plainBytes?: number | null;
}

export interface Extent extends Range, Place, OfChunk {}

/** What is needed to read an extent. */
export type Stored = Pick<Extent, 'at' | 'length' | 'frameBytes'>;

export interface ExtentRow extends Extent, Version {
  readonly ino: number;
}

/** A row, in the order of the table's columns. */
export type ExtentCells = readonly [
  ino: number,
  start: number,
  died: number,
  born: number,
  length: number,
  stripe: number,
  at: number,
  pieceKey: Buffer | null,
  skipBytes: number,
  chunk?: Buffer | null,
  chunkAt?: number | null,
  chunkBytes?: number | null,
  frameBytes?: number | null,
  frameAt?: number | null,
  plainBytes?: number | null,
];

export function fromCells(cells: ExtentCells): ExtentRow {
  return {
    ino: cells[0],
    start: cells[1],
    died: cells[2],
    born: cells[3],
    length: cells[4],
    stripe: cells[5],
    at: cells[6],
    pieceKey: cells[7],
    skipBytes: cells[8],
    chunk: cells[9] ?? null,
    chunkAt: cells[10] ?? null,
    chunkBytes: cells[11] ?? null,
    frameBytes: cells[12] ?? null,
    frameAt: cells[13] ?? null,
    plainBytes: cells[14] ?? null,
  };
}

/** Stands for the stripe of bytes that are known to be lost. No stripe has this id, so reading them fails. */
export const LOST = 0;

export const MAX_EXTENT_BYTES = MAX_UNITS * MAX_UNIT_BYTES;

export const endOf = (range: Range): number => range.start + range.length;

/** How many bytes of the stripe, from `at` on. */
export const storedBytes = (extent: Stored): number => extent.frameBytes ?? extent.length;
export const storedBytesSql = (format: number): string => (format > 1 ? 'coalesce(frameBytes, length)' : 'length');

/** Extents with one source are told apart by their offsets in it. It is a frame, or else a stripe. */
export const sourceOf = ({ stripe, at, frameBytes }: Place): string => (frameBytes ? `${stripe} ${at}` : `${stripe}`);
export const offsetOf = (place: Place): number => place.frameAt ?? place.at;

export function placeOf({ stripe, at, pieceKey, skipBytes, frameBytes, frameAt, plainBytes }: Place): Place {
  return { stripe, at, pieceKey, skipBytes, frameBytes, frameAt, plainBytes };
}

export function chunkOf({ chunk, chunkAt, chunkBytes }: OfChunk, shift = 0): OfChunk {
  return { chunk, chunkAt: chunk ? (chunkAt ?? 0) + shift : null, chunkBytes };
}

/** The part of an extent that lies between two offsets of the file. */
export function clip<T extends Extent>(extent: T, start: number, end: number): T {
  const shift = Math.max(0, start - extent.start);
  const length = Math.min(end, endOf(extent)) - extent.start - shift;
  if (length === extent.length) return extent;
  const part: T & { -readonly [Name in keyof Extent]: Extent[Name] } = { ...extent };
  part.start += shift;
  part.length = length;
  if (extent.chunk) part.chunkAt = (extent.chunkAt ?? 0) + shift;
  if (extent.frameBytes) part.frameAt = offsetOf(extent) + shift;
  else [part.at, part.skipBytes] = [extent.at + shift, extent.pieceKey ? extent.skipBytes + shift : 0];
  return part;
}

const isSame = (a?: Buffer | null, b?: Buffer | null): boolean => (a && b ? a.equals(b) : !a && !b);

/** Whether `first`, made longer, would give the bytes of both. */
export function liesAfter(first: Extent, next: Extent): boolean {
  return (
    endOf(first) === next.start &&
    first.stripe === next.stripe &&
    (first.frameBytes || next.frameBytes
      ? first.at === next.at
      : !first.pieceKey || first.skipBytes + first.length === next.skipBytes) &&
    offsetOf(first) + first.length === offsetOf(next) &&
    isSame(first.pieceKey, next.pieceKey)
  );
}

/** Whether it would also say all that both do. */
export function isContinuedBy(first: Extent, next: Extent): boolean {
  return (
    liesAfter(first, next) &&
    isSame(first.chunk, next.chunk) &&
    (!first.chunk || (first.chunkAt ?? 0) + first.length === next.chunkAt)
  );
}

/** Bytes for one range of a file. */
export interface Run {
  readonly start: number;
  readonly bytes: Buffer;
}
