import type { Attributes, Time } from '../filesystem.js';

export const MAX_IO_BYTES = 1 << 20;
const IN_HEADER_BYTES = 40;
export const OUT_HEADER_BYTES = 16;
export const ENTRY_BYTES = 128;
const ATTRIBUTES_BYTES = 104;

/** Every change comes through the kernel or is announced to it, so what it has cached stays true. */
const CACHE_SECONDS = 86_400;
/** Every use of a path or an open file checks attributes, so when they expire we learn that we are in use. */
const BRIEF_SECONDS = 1;
/** Programs size their buffers by this. */
const PREFERRED_IO_BYTES = 128 << 10;
const WORD = 2 ** 32;

/**
 * One message from the kernel. The reply is built over it in the same memory, so an operation must take its
 * arguments before it puts anything. `get` offsets count from the request's body, `put` offsets from the reply's.
 */
export class Request {
  bytes = Buffer.allocUnsafeSlow(MAX_IO_BYTES + 4096);
  private view = new DataView(this.bytes.buffer);
  opcode = 0;
  ino = 0;
  uid = 0;
  gid = 0;
  pid = 0;
  private readonly attributeSeconds: number;

  constructor(readOnly = false) {
    this.attributeSeconds = readOnly ? BRIEF_SECONDS : CACHE_SECONDS;
  }

  parseHeader(): void {
    this.opcode = this.view.getUint32(4, true);
    this.ino = this.get64(16 - IN_HEADER_BYTES);
    this.uid = this.view.getUint32(24, true);
    this.gid = this.view.getUint32(28, true);
    this.pid = this.view.getUint32(32, true);
  }

  /** Requests and replies keep it in the same place. */
  get id(): number {
    return this.get64(8 - IN_HEADER_BYTES);
  }

  get32(at: number): number {
    return this.view.getUint32(IN_HEADER_BYTES + at, true);
  }

  /** Signed, and rounded beyond 2^53. */
  get64(at: number): number {
    return this.view.getInt32(IN_HEADER_BYTES + at + 4, true) * WORD + this.get32(at);
  }

  getBytes(at: number, length: number): Buffer {
    return this.bytes.subarray(IN_HEADER_BYTES + at, IN_HEADER_BYTES + at + length);
  }

  getName(at: number): Buffer {
    const start = IN_HEADER_BYTES + at;
    let end = start;
    while (this.bytes[end]) end++;
    return this.bytes.subarray(start, end);
  }

  put32(at: number, value: number): void {
    this.view.setUint32(OUT_HEADER_BYTES + at, value, true);
  }

  put64(at: number, value: number): void {
    this.put32(at, value);
    this.put32(at + 4, Math.floor(value / WORD));
  }

  putBytes(at: number, bytes: Buffer): number {
    this.bytes.set(bytes, OUT_HEADER_BYTES + at);
    return bytes.length;
  }

  putZeros(length: number): number {
    this.bytes.fill(0, OUT_HEADER_BYTES, OUT_HEADER_BYTES + length);
    return length;
  }

  /** Always of that length, since the kernel takes a short reply to a read for the end of the file. */
  replyBody(length: number): Buffer {
    if (OUT_HEADER_BYTES + length > this.bytes.length) {
      const larger = Buffer.allocUnsafeSlow(OUT_HEADER_BYTES + length);
      this.bytes.copy(larger, 0, 0, OUT_HEADER_BYTES);
      this.bytes = larger;
      this.view = new DataView(larger.buffer);
    }
    return this.bytes.subarray(OUT_HEADER_BYTES, OUT_HEADER_BYTES + length);
  }

  /** `fuse_entry_out`. Null tells the kernel to remember that the name does not exist. */
  putEntry(at: number, attributes: Attributes | null): number {
    this.put64(at, attributes === null ? 0 : attributes.ino);
    this.put64(at + 8, 0);
    this.put64(at + 16, CACHE_SECONDS);
    this.put64(at + 24, this.attributeSeconds);
    this.put64(at + 32, 0);
    if (attributes !== null) this.putStat(at + 40, attributes);
    return ENTRY_BYTES;
  }

  /** `fuse_attr_out`. */
  putAttributes(attributes: Attributes): number {
    this.put64(0, this.attributeSeconds);
    this.put64(8, 0);
    this.putStat(16, attributes);
    return ATTRIBUTES_BYTES;
  }

  /** Takes an operation's result and returns the length of the whole reply. */
  finish(result: number): number {
    const lengthBytes = OUT_HEADER_BYTES + Math.max(result, 0);
    this.view.setUint32(0, lengthBytes, true);
    this.view.setInt32(4, Math.min(result, 0), true);
    return lengthBytes;
  }

  private putStat(at: number, attributes: Attributes): void {
    this.put64(at, attributes.ino);
    this.put64(at + 8, attributes.sizeBytes);
    this.put64(at + 16, Math.ceil(attributes.usedBytes / 512));
    this.putTime(at + 24, at + 48, attributes.atime);
    this.putTime(at + 32, at + 52, attributes.mtime);
    this.putTime(at + 40, at + 56, attributes.ctime);
    this.put32(at + 60, attributes.mode);
    this.put32(at + 64, attributes.nlink);
    this.put32(at + 68, attributes.uid);
    this.put32(at + 72, attributes.gid);
    this.put32(at + 76, attributes.rdev);
    this.put32(at + 80, PREFERRED_IO_BYTES);
    this.put32(at + 84, 0);
  }

  private putTime(secondsAt: number, nanosecondsAt: number, time: Time): void {
    this.put64(secondsAt, time.s);
    this.put32(nanosecondsAt, time.ns);
  }
}
