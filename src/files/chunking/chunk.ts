import type { Piece } from '../../chunks/pieces.js';
import type { OfChunk, Run } from '../../keylist/extent.js';

/** A chunk that has been cut from a file, and that no extent has yet. */
export interface Chunk extends Run {
  readonly ino: number;
  /** So many of its first bytes were stored while it grew. */
  readonly storedBytes: number;
  /** Each is undefined until it has been worked out. */
  name?: Buffer | null;
  pieces?: Piece[];
  /** No more is being worked out for it. */
  isReady: boolean;
  /** Another thread is reading its bytes. */
  isLent: boolean;
  isTaken: boolean;
  /** Has its file take the chunks that are ready. */
  onReady(): void;
  release(): void;
}

export function labelOf({ name, bytes }: Pick<Chunk, 'name' | 'bytes'>, chunkAt: number): OfChunk {
  return name ? { chunk: name, chunkAt, chunkBytes: bytes.length } : { chunk: null, chunkAt: null, chunkBytes: null };
}

/** The part that has yet to be stored. */
export function restOf(chunk: Pick<Chunk, 'name' | 'bytes' | 'start' | 'storedBytes'>): Run & OfChunk {
  const { start, bytes, storedBytes } = chunk;
  const { chunk: name, chunkAt, chunkBytes } = labelOf(chunk, storedBytes);
  return { start: start + storedBytes, bytes: bytes.subarray(storedBytes), chunk: name, chunkAt, chunkBytes };
}
