import { MAX_FRAME_BYTES } from '../codec/chunking/frames.js';
import { chunkTools } from '../codec/chunking/select.js';
import { GEAR_BYTES } from '../codec/chunking/tools.js';
import { chunkGearKey, chunkNameKey, fromHex } from '../codec/keys.js';
import { codec } from '../codec/select.js';
import { chunkOf, type OfChunk, type Run } from '../keylist/extent.js';
import type { KeyList } from '../keylist/keylist.js';
import type { Saving } from '../keylist/settings.js';
import type { Piece } from './pieces.js';

/** zstd's level for what is written through the drive, and the most that can be chosen for the mover. */
export const [WRITE_LEVEL, MAX_LEVEL] = [3, 19];
const NAME_BYTES = 24;
/** A frame takes about twenty bytes in the key-list. */
const LEAST_COMPRESSED_BYTES = 96;

/** Cuts bytes into chunks, names them and compresses them, as far as the volume is set to. */
export class Chunker {
  /** A chunk is as long as this at least, and about twice that on average. */
  readonly minBytes: number;
  readonly maxBytes: number;
  private keys: { secret: string; name: Buffer; gear: Buffer } | null = null;

  constructor(private readonly keyList: KeyList) {
    // A frame then fits a stripe whatever its k.
    const { unitSizeBytes } = keyList.settings.require('coding');
    this.minBytes = Math.min(MAX_FRAME_BYTES / 2, 2 ** Math.floor(Math.log2(unitSizeBytes / 4)));
    this.maxBytes = 4 * this.minBytes;
  }

  get isOn(): boolean {
    return this.writeLevel !== null;
  }

  /** What a stripe's `level` says when writers fill it. */
  get writeLevel(): number | null {
    return this.compresses ? WRITE_LEVEL : this.saving?.dedup ? 0 : null;
  }

  /** The same for the mover. */
  get moveLevel(): number | null {
    return this.compresses ? (this.saving?.moveLevel ?? WRITE_LEVEL) : this.writeLevel;
  }

  /** The length of the chunk at the start of `bytes`, or 0 if it goes on. None ends within `scannedBytes`. */
  cut(bytes: Buffer, scannedBytes = 0): number {
    const { minBytes, maxBytes } = this;
    const from = Math.max(minBytes, scannedBytes);
    const border =
      this.saving?.dedup && from < bytes.length
        ? chunkTools.findBorder(this.secrets.gear, bytes.subarray(0, maxBytes), from, Math.log2(minBytes))
        : 0;
    return border || (bytes.length >= maxBytes ? maxBytes : 0);
  }

  /** Null without deduplication. */
  name(bytes: Buffer): Buffer | null {
    return this.isNamed(bytes) ? codec.mac(this.secrets.name, bytes).subarray(0, NAME_BYTES) : null;
  }

  async nameAll(chunks: readonly Buffer[]): Promise<(Buffer | null)[]> {
    const named = chunks.map((bytes) => this.isNamed(bytes));
    const wanted = chunks.filter((_, index) => named[index]);
    const macs = wanted.length > 0 ? (await chunkTools.macAll(this.secrets.name, wanted)).reverse() : [];
    return named.map((isNamed) => (isNamed ? (macs.pop() as Buffer).subarray(0, NAME_BYTES) : null));
  }

  /** What does not shrink stays a view of the run. */
  compress(run: Run & OfChunk, level: number | null): Piece[] {
    const parts = this.partsOf(run, level);
    return piecesOf(
      run,
      parts,
      parts.map((part) => chunkTools.compress(level as number, part)),
    );
  }

  async compressAll(runs: readonly (Run & OfChunk)[], level: number | null): Promise<Piece[][]> {
    const parts = runs.map((run) => this.partsOf(run, level));
    const all = parts.flat();
    const frames = all.length > 0 ? await chunkTools.compressAll(level as number, all) : [];
    return runs.map((run, index) => piecesOf(run, parts[index] as Buffer[], frames.splice(0, parts[index]?.length)));
  }

  private get saving(): Saving | undefined {
    return this.keyList.settings.get('saving');
  }

  private get compresses(): boolean {
    return this.saving?.compress === true && chunkTools.compresses;
  }

  private get secrets(): { name: Buffer; gear: Buffer } {
    const { secret } = this.keyList.settings.require('saving');
    if (this.keys?.secret !== secret) {
      const gear = Buffer.alloc(GEAR_BYTES);
      codec.mask(chunkGearKey(fromHex(secret)), 0, gear, gear);
      this.keys = { secret, name: chunkNameKey(fromHex(secret)), gear };
    }
    return this.keys;
  }

  private isNamed(bytes: Buffer): boolean {
    return this.saving?.dedup === true && bytes.length > 0;
  }

  /** Equal parts, each of which may become a frame. */
  private partsOf({ bytes }: Run, level: number | null): Buffer[] {
    if (!level || bytes.length < LEAST_COMPRESSED_BYTES) return [];
    const count = Math.ceil(bytes.length / (2 * this.minBytes));
    if (count === 1) return [bytes];
    const borderOf = (index: number): number => Math.floor((index * bytes.length) / count);
    return Array.from({ length: count }, (_, index) => bytes.subarray(borderOf(index), borderOf(index + 1)));
  }
}

function piecesOf(run: Run & OfChunk, parts: readonly Buffer[], frames: readonly (Buffer | null)[]): Piece[] {
  if (frames.every((frame) => frame === null)) return [run];
  let shift = 0;
  return parts.map((part, index) => {
    const frame = frames[index];
    const { chunk, chunkAt, chunkBytes } = chunkOf(run, shift);
    const plainBytes = frame && part.length;
    const piece = { start: run.start + shift, bytes: frame ?? part, plainBytes, chunk, chunkAt, chunkBytes };
    shift += part.length;
    return piece;
  });
}
