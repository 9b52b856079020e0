/** Lays what is to be stored of one file into stripes. */
import { openFrame } from '../codec/chunking/frames.js';
import { chunkTools } from '../codec/chunking/select.js';
import { codec } from '../codec/select.js';
import { chunkOf, type Extent, isContinuedBy, type OfChunk, type Run } from '../keylist/extent.js';

/** Bytes as they are to be stored. */
export interface Piece extends Run, OfChunk {
  /** Set if they are a frame, which holds this many bytes of the file. */
  readonly plainBytes?: number | null;
}

/** A stripe that is being filled. */
export interface Vessel {
  readonly id: number;
  readonly buffer: Buffer;
  sizeBytes: number;
}

/** Gives the vessel that is being filled or, if it has less room than this, a new one. */
export type VesselSource = (leastBytes: number) => Vessel;

/** A frame that does not fit is split, unless it would leave less than this part of the stripe empty. */
const WASTE_SHARE = 1 / 100;
const SPLIT_LEVEL = 3;

/** Makes two pieces of a frame, of which the first fits. */
function split(piece: Piece, roomBytes: number): Piece[] {
  const plain = openFrame(piece.bytes, piece.plainBytes as number);
  const part = (from: number, to: number): Piece => {
    const frame = chunkTools.compress(SPLIT_LEVEL, plain.subarray(from, to));
    return {
      start: piece.start + from,
      bytes: frame ?? plain.subarray(from, to),
      plainBytes: frame && to - from,
      ...chunkOf(piece, from),
    };
  };
  const border = Math.floor((0.85 * plain.length * roomBytes) / piece.bytes.length);
  const first = part(0, border);
  return first.bytes.length <= roomBytes ? [first, part(border, plain.length)] : [piece];
}

export class Layer {
  /** In the order of the pieces. */
  readonly extents: Extent[] = [];
  private skipBytes = 0;

  /** With a key, what is stored is masked. */
  constructor(
    private readonly pieceKey: Buffer | null,
    private readonly vesselWith: VesselSource,
  ) {}

  lay(piece: Piece): void {
    if (!piece.plainBytes) return void this.layPlain(piece);
    const { buffer, sizeBytes } = this.vesselWith(1);
    const roomBytes = buffer.length - sizeBytes;
    const isWorthSplitting = roomBytes < piece.bytes.length && roomBytes > Math.max(256, WASTE_SHARE * buffer.length);
    for (const part of isWorthSplitting && chunkTools.compresses ? split(piece, roomBytes) : [piece]) {
      if (part.plainBytes) this.extents.push(this.copy(part, 0, part.bytes.length, this.vesselWith(part.bytes.length)));
      else this.layPlain(part);
    }
  }

  private layPlain(piece: Piece): void {
    const { extents } = this;
    for (let done = 0; done < piece.bytes.length; ) {
      const vessel = this.vesselWith(1);
      const length = Math.min(piece.bytes.length - done, vessel.buffer.length - vessel.sizeBytes);
      const extent = this.copy(piece, done, length, vessel);
      const last = extents.at(-1);
      if (last && !extent.chunk && isContinuedBy(last, extent))
        extents[extents.length - 1] = { ...last, length: last.length + length };
      else extents.push(extent);
      done += length;
    }
  }

  /** Extents are spelt out, here and wherever a request makes one: spreading objects costs as much as a small file's bytes. */
  private copy(piece: Piece, from: number, sizeBytes: number, vessel: Vessel): Extent {
    const { pieceKey, skipBytes } = this;
    const { chunk = null, plainBytes = null } = piece;
    const at = vessel.sizeBytes;
    const bytes = sizeBytes === piece.bytes.length ? piece.bytes : piece.bytes.subarray(from, from + sizeBytes);
    if (pieceKey) {
      codec.mask(pieceKey, skipBytes, bytes, vessel.buffer.subarray(at, at + sizeBytes));
      this.skipBytes += sizeBytes;
    } else vessel.buffer.set(bytes, at);
    vessel.sizeBytes += sizeBytes;
    return {
      start: piece.start + from,
      length: plainBytes ?? sizeBytes,
      stripe: vessel.id,
      at,
      pieceKey,
      skipBytes,
      chunk,
      chunkAt: chunk && (piece.chunkAt ?? 0) + from,
      chunkBytes: piece.chunkBytes ?? null,
      frameBytes: plainBytes && sizeBytes,
      frameAt: plainBytes && 0,
      plainBytes,
    };
  }
}
