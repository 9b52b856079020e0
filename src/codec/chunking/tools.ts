/** The bulk work on chunks. One implementation is native; the plain one is its oracle and fallback. */

export const GEAR_BYTES = 256 * 8;
/** How many bytes a border depends on. */
export const WINDOW_BYTES = 64;

/** Sources must be left alone until the promise settles. */
export interface ChunkTools {
  /** False where there is no zstd library. Frames can then still be opened. */
  readonly compresses: boolean;
  /**
   * The first offset after `from` at which a chunk may end, or 0. The rolling hash is `2 * hash + gear[byte]` in 64 bits,
   * with little-endian entries, and a border is where its top `bits` are zero.
   */
  findBorder(gear: Buffer, bytes: Buffer, from: number, bits: number): number;
  /** HMAC-SHA-256 of each. */
  macAll(key: Buffer, sources: readonly Buffer[]): Promise<Buffer[]>;
  /** One zstd frame, or null if it would not save a twentieth. */
  compress(level: number, source: Buffer): Buffer | null;
  compressAll(level: number, sources: readonly Buffer[]): Promise<(Buffer | null)[]>;
  /** False unless the frame fills `into` exactly. Call it through `openFrame`. */
  decompress(frame: Buffer, into: Buffer): boolean;
}
