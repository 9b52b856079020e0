/**
 * A frame is a 4-byte length and a box that names its own position. It holds either bytes of a stripe that is
 * not in the pool yet, or the changes of rows since the last such frame, which commits all before it.
 */

import { BOX_OVERHEAD_BYTES, NONCE_BYTES, peek, unseal } from '../codec/box.js';
import { TAG_BYTES } from '../codec/codec.js';
import { FORMAT_VERSION, requireKnownVersion } from '../codec/label.js';
import { codec } from '../codec/select.js';
import { encodeValue, Fields, ValueReader } from '../codec/values.js';
import type { SegmentRow } from '../keylist/keylist.js';

/** Where a frame is. */
export interface FrameRef {
  readonly segment: SegmentRow;
  readonly position: number;
}

/** Stripe 0 stands for changes of rows. */
export interface Frame {
  readonly stripe: number;
  readonly at: number;
  readonly bytes: Buffer;
}

export const LENGTH_BYTES = 4;

export interface FoundFrame extends Frame, FrameRef {
  readonly end: number;
}

/** Damaged bytes between two frames. `guess` is what they seem to say, which nothing vouches for. */
export interface Gap extends FrameRef {
  readonly guess: Frame | null;
  readonly end: number;
}

const HEADER_BYTES = 32;
const MAX_FRAME_OVERHEAD_BYTES = LENGTH_BYTES + BOX_OVERHEAD_BYTES + HEADER_BYTES;
const SECTOR = Buffer.alloc(512);

/** Frames from `first` on, with where each begins. They are in `space` if they fit. Each takes its nonce from `nonces`. */
export function sealFrames(
  first: FrameRef,
  frames: readonly Frame[],
  nonces: Buffer,
  space?: Buffer,
): { bytes: Buffer; refs: FrameRef[] } {
  const { segment } = first;
  const mostBytes = frames.reduce((sum, { bytes }) => sum + bytes.length + MAX_FRAME_OVERHEAD_BYTES, 0);
  const buffer = space && mostBytes <= space.length ? space : Buffer.allocUnsafe(mostBytes);
  let end = 0;
  const refs = frames.map(({ stripe, at, bytes }, index) => {
    const position = first.position + end;
    const header = encodeValue([FORMAT_VERSION, position, stripe, at]);
    const start = buffer.writeUInt32BE(BOX_OVERHEAD_BYTES + header.length + bytes.length, end);
    end = start + BOX_OVERHEAD_BYTES + header.length + bytes.length;
    nonces.copy(buffer, start, index * NONCE_BYTES, (index + 1) * NONCE_BYTES);
    codec.seal(segment.key, header, bytes, buffer.subarray(start, end));
    return { segment, position };
  });
  return { bytes: buffer.subarray(0, end), refs };
}

function parse(plain: Buffer, position: number): Frame | null {
  const reader = new ValueReader(plain, 'The journal');
  const fields = new Fields(reader.value(), 'The journal');
  requireKnownVersion(fields.number(), 'The journal');
  if (fields.number() !== position) return null;
  return { stripe: fields.number(), at: fields.number(), bytes: plain.subarray(reader.position) };
}

export function openFrame(ref: FrameRef, box: Buffer): FoundFrame | null {
  const plain = unseal(ref.segment.key, box);
  const frame = plain && parse(plain, ref.position);
  return frame && { ...frame, ...ref, end: ref.position + LENGTH_BYTES + box.length };
}

function guessAt({ segment, position }: FrameRef, box: Buffer): Frame | null {
  try {
    return parse(peek(segment.key, box), position);
  } catch {
    return null;
  }
}

/** The offset in `rest` of the next frame that starts as one should. */
function findNext({ segment, position }: FrameRef, rest: Buffer): number | null {
  for (let at = 1; at + LENGTH_BYTES + BOX_OVERHEAD_BYTES < rest.length; at++) {
    const [length, start] = [rest.readUInt32BE(at), at + LENGTH_BYTES];
    if (length <= BOX_OVERHEAD_BYTES || start + length > rest.length) continue;
    if (guessAt({ segment, position: position + at }, rest.subarray(start, start + NONCE_BYTES + HEADER_BYTES)))
      return at;
  }
  return null;
}

/** A flipped bit in the nonce or the header hides all that follows it, so each is tried the other way. */
function guess(ref: FrameRef, box: Buffer): Frame | null {
  const mended = Buffer.from(box.subarray(0, -TAG_BYTES));
  const start = mended.subarray(0, NONCE_BYTES + HEADER_BYTES);
  if (guessAt(ref, start)) return guessAt(ref, mended);
  for (let bit = 0; bit < 8 * start.length; bit++) {
    const flip = (): number => start.writeUInt8(start.readUInt8(bit >> 3) ^ (1 << (bit & 7)), bit >> 3);
    flip();
    if (guessAt(ref, start)) return guessAt(ref, mended);
    flip();
  }
  return null;
}

/**
 * What stands where a frame could not be read, given the rest of the file. Null for the end that a crash leaves:
 * nothing, or a frame that is cut short or has unwritten sectors, with no other after it.
 */
export function makeOut(ref: FrameRef, rest: Buffer): FoundFrame | Gap | null {
  const written = rest.findLastIndex((byte) => byte !== 0) + 1;
  if (written <= LENGTH_BYTES) return null;
  const next = findNext(ref, rest);
  // Only its length may be wrong. A tag can end in zeros.
  for (const end of next === null ? [written, written + 1, written + 2] : [next]) {
    const frame = openFrame(ref, rest.subarray(LENGTH_BYTES, end));
    if (frame) return frame;
  }
  const claimed = LENGTH_BYTES + rest.readUInt32BE();
  const header = rest.subarray(LENGTH_BYTES, Math.min(written, LENGTH_BYTES + NONCE_BYTES + HEADER_BYTES));
  const isCutShort = claimed > written && (header.length < NONCE_BYTES + HEADER_BYTES || guessAt(ref, header) !== null);
  const toBorder = SECTOR.length - (ref.position % SECTOR.length);
  const hasUnwritten =
    rest.subarray(0, toBorder).every((byte) => byte === 0) || rest.subarray(0, written).includes(SECTOR);
  if (next === null && (isCutShort || hasUnwritten)) return null;
  const end = next ?? written;
  const isOneFrame = claimed === end;
  return { ...ref, guess: isOneFrame ? guess(ref, rest.subarray(LENGTH_BYTES, end)) : null, end: ref.position + end };
}
