/** A zstd frame that has come from a store is measured before any decoder sees it. RFC 8878 has the fields. */
import { ScarfsError } from '../../errors.js';
import { chunkTools } from './select.js';

/** Of files' bytes. */
export const MAX_FRAME_BYTES = 128 * 1024;
const MAGIC = 0xfd2fb528;
const MAX_WINDOW_LOG = 25;
const MAX_BLOCK_BYTES = 128 * 1024;
const RUN_BLOCK = 1;

/** Whether it is exactly one frame, which says that it holds this many bytes and has no more blocks than they need. */
function isFrameOf(frame: Buffer, plainBytes: number): boolean {
  if (frame.length < 9 || frame.readUInt32LE() !== MAGIC) return false;
  const flags = frame.readUInt8(4);
  const isSingle = (flags & 0x20) !== 0;
  const fieldBytes = [isSingle ? 1 : 0, 2, 4, 0][flags >> 6] as number;
  let at = isSingle ? 5 : 6;
  if ((flags & 0x0f) !== 0 || fieldBytes === 0 || at + fieldBytes > frame.length) return false;
  if (!isSingle && 10 + (frame.readUInt8(5) >> 3) > MAX_WINDOW_LOG) return false;
  if (frame.readUIntLE(at, fieldBytes) + (fieldBytes === 2 ? 256 : 0) !== plainBytes) return false;
  at += fieldBytes;
  // High levels split a block into many, though none of less than a few hundred bytes.
  for (let blocks = 0; at + 3 <= frame.length && blocks <= 8 + plainBytes / 256; blocks++) {
    const header = frame.readUIntLE(at, 3);
    if (header >> 3 > MAX_BLOCK_BYTES) return false;
    at += 3 + (((header >> 1) & 3) === RUN_BLOCK ? 1 : header >> 3);
    if (header & 1) return at === frame.length;
  }
  return false;
}

/** `plainBytes` is as untrusted as the frame. `into` is used if it has that size. */
export function openFrame(frame: Buffer, plainBytes: number, into?: Buffer, mostBytes = MAX_FRAME_BYTES): Buffer {
  if (plainBytes <= mostBytes && isFrameOf(frame, plainBytes)) {
    const plain = into?.length === plainBytes ? into : Buffer.allocUnsafe(plainBytes);
    if (chunkTools.decompress(frame, plain)) return plain;
  }
  throw new ScarfsError('unreadable', 'Some compressed bytes are not what the key-list says. Write their file again.');
}
