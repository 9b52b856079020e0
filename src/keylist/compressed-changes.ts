/** In the replica of format 2, a row of whole changes may stand as the one value `[0, sizeBytes, frame]`. */
import { openFrame } from '../codec/chunking/frames.js';
import { chunkTools } from '../codec/chunking/select.js';
import { encodeValue, ValueReader } from '../codec/values.js';
import { ScarfsError } from '../errors.js';
import { asChange, type Change } from './schema.js';

const LEVEL = 3;
const [LEAST_BYTES, MOST_BYTES] = [512, 16 * 1024 * 1024];

export function compressChanges(changes: Buffer): Buffer {
  const frame = changes.length >= LEAST_BYTES && changes.length <= MOST_BYTES && chunkTools.compress(LEVEL, changes);
  return frame ? encodeValue([0, changes.length, frame]) : changes;
}

/** Hands on the whole changes at the start of `bytes`, and returns the bytes that follow them. */
export function readChanges(bytes: Buffer, subject: string, take: (change: Change) => void, isInner = false): Buffer {
  const reader = new ValueReader(bytes, subject);
  while (!reader.done) {
    const value = reader.valueIfWhole();
    if (value === undefined) break;
    const [table, sizeBytes, frame] = Array.isArray(value) ? value : [];
    if (table === 0 && !isInner && typeof sizeBytes === 'number' && Buffer.isBuffer(frame)) {
      if (readChanges(openFrame(frame, sizeBytes, undefined, MOST_BYTES), subject, take, true).length === 0) continue;
    }
    const change = asChange(value);
    if (!change) throw new ScarfsError('damaged', `${subject} is damaged: it holds a row that fits no table.`);
    take(change);
  }
  return bytes.subarray(reader.position);
}
