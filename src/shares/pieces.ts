/** A share's index: lists of pieces, each a range of one stripe with all that it takes to read it. */
import { capacityBytes, KEY_BYTES, MAX_UNITS } from '../codec/codec.js';
import { shareTrailKey } from '../codec/keys.js';
import type { Fields, Value } from '../codec/values.js';
import { ScarfsError } from '../errors.js';
import type { Trail } from '../replica/trail.js';

export const PIECE_BYTES = 74;
/** So many fit in a pin of the smallest unit size. A longer list is stored, and listed in turn. */
export const MAX_PINNED_PIECES = 32;
/** What a pin takes beside its blocks' digests. */
export const PIN_BYTES = MAX_PINNED_PIECES * PIECE_BYTES + 128;
const MAX_LEVELS = 12;

export interface Piece {
  readonly locationKey: Buffer;
  readonly iv: Buffer;
  readonly k: number;
  readonly n: number;
  readonly at: number;
  readonly length: number;
}

/** What a share's pin says. */
export interface Edition {
  /** Of the archive. */
  readonly sizeBytes: number;
  /** How many stored lists lie between `pieces` and the archive. */
  readonly levels: number;
  readonly pieces: Buffer;
  readonly blockDigests?: Buffer;
}

export function shareTrail(key: Buffer): Trail {
  return { key: shareTrailKey(key), levels: 6, isOpen: true };
}

export function damagedShare(why: string): ScarfsError {
  return new ScarfsError('damaged', `The share is damaged: ${why}. Ask its owner to share it again.`);
}

export function encodePiece({ locationKey, iv, k, n, at, length }: Piece): Buffer {
  const bytes = Buffer.concat([locationKey, iv, Buffer.of(k, n)], PIECE_BYTES);
  bytes.writeUInt32BE(at, 66);
  bytes.writeUInt32BE(length, 70);
  return bytes;
}

export function decodePiece(bytes: Buffer, unitSizeBytes: number): Piece {
  const [k, n, at, length] = [bytes.readUInt8(64), bytes.readUInt8(65), bytes.readUInt32BE(66), bytes.readUInt32BE(70)];
  if (k < 1 || k > n || n > MAX_UNITS || length < 1 || at + length > capacityBytes({ k, n, unitSizeBytes }))
    throw damagedShare('its index lists a piece that fits no stripe');
  return { locationKey: bytes.subarray(0, KEY_BYTES), iv: bytes.subarray(KEY_BYTES, 64), k, n, at, length };
}

export function editionRecord({ sizeBytes, levels, pieces, blockDigests }: Edition): Value[] {
  return [sizeBytes, levels, pieces, ...(blockDigests ? [blockDigests] : [])];
}

export function readEdition(record: Fields): Edition {
  const edition = { sizeBytes: record.number(1), levels: record.number(0, MAX_LEVELS), pieces: record.bytes() };
  return record.done ? edition : { ...edition, blockDigests: record.bytes() };
}
