/** The buffer in which the addon is given many local files at once. A trip to the thread pool costs more than a small file. */
import type { Time } from '../../mount/filesystem.js';
import { isSymlink } from '../files/nodes.js';

/** The order is repeated in native/batch.c. */
const FIELD = {
  result: 0,
  pathAt: 1,
  otherAt: 2,
  dataAt: 3,
  size: 4,
  mode: 5,
  uid: 6,
  gid: 7,
  atime: 8,
  mtime: 10,
  ctime: 12,
  device: 14,
  inoHigh: 15,
  inoLow: 16,
  nlink: 17,
  rdev: 18,
  blocks: 19,
  xattrs: 20,
} as const;
const FIELDS = 21;
const RECORD_BYTES = FIELDS * Float64Array.BYTES_PER_ELEMENT;
export const BATCH_FILES = 256;
export const BATCH_BYTES = 4 * 1024 * 1024;

/** What `lstat` says. */
export interface LocalStats {
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  readonly nlink: number;
  readonly rdev: number;
  readonly sizeBytes: number;
  readonly blocks: number;
  readonly atime: Time;
  readonly mtime: Time;
  readonly ctime: Time;
  readonly device: number;
  /** As text, since it may have 64 bits. */
  readonly ino: string;
  readonly mayHaveXattrs: boolean;
  /** Of a symlink, if it was read along. */
  readonly target: Buffer | null;
}

type Attributes = Pick<LocalStats, 'mode' | 'atime' | 'mtime'> & {
  readonly owner: { uid: number; gid: number } | null;
};

export class Batch {
  count = 0;
  readonly buffer: Buffer;
  private readonly records: Float64Array;
  usedBytes: number;

  /** `roomBytes` is for paths, each with a byte after it, and for content. */
  constructor(
    private readonly maxFiles = BATCH_FILES,
    roomBytes = BATCH_BYTES,
  ) {
    this.usedBytes = maxFiles * RECORD_BYTES;
    this.buffer = Buffer.allocUnsafeSlow(this.usedBytes + roomBytes);
    this.records = new Float64Array(this.buffer.buffer, 0, maxFiles * FIELDS);
  }

  clear(): void {
    [this.count, this.usedBytes] = [0, this.maxFiles * RECORD_BYTES];
  }

  fits(path: Buffer, sizeBytes: number, other?: Buffer): boolean {
    const neededBytes = path.length + (other?.length ?? 0) + 2 + sizeBytes;
    return this.count < this.maxFiles && this.usedBytes + neededBytes <= this.buffer.length;
  }

  /** Returns the room for its content. */
  add(path: Buffer, sizeBytes: number, other?: Buffer): Buffer {
    const { records } = this;
    const at = this.count++ * FIELDS;
    const pathAt = this.addName(path);
    records[at + FIELD.pathAt] = pathAt;
    records[at + FIELD.otherAt] = other ? this.addName(other) : pathAt;
    records[at + FIELD.dataAt] = this.usedBytes;
    records[at + FIELD.size] = sizeBytes;
    this.usedBytes += sizeBytes;
    return this.buffer.subarray(this.usedBytes - sizeBytes, this.usedBytes);
  }

  /** Takes back the last `add`. */
  dropLast(): void {
    this.usedBytes = this.records[--this.count * FIELDS + FIELD.pathAt] as number;
  }

  /** Of the file that was added last. */
  setAttributes({ mode, owner, atime, mtime }: Attributes): void {
    const values = [mode, owner?.uid ?? -1, owner?.gid ?? -1, atime.s, atime.ns, mtime.s, mtime.ns];
    this.records.set(values, (this.count - 1) * FIELDS + FIELD.mode);
  }

  /** 0, or minus an errno. */
  resultAt(index: number): number {
    return this.records[index * FIELDS + FIELD.result] as number;
  }

  statsAt(index: number): LocalStats {
    const get = (field: number): number => this.records[index * FIELDS + field] as number;
    const time = (field: number): Time => ({ s: get(field), ns: get(field + 1) });
    const [high, low, dataAt] = [get(FIELD.inoHigh), get(FIELD.inoLow), get(FIELD.dataAt)];
    const hasTarget = dataAt > 0 && isSymlink({ mode: get(FIELD.mode) });
    return {
      mode: get(FIELD.mode),
      uid: get(FIELD.uid),
      gid: get(FIELD.gid),
      nlink: get(FIELD.nlink),
      rdev: get(FIELD.rdev),
      sizeBytes: get(FIELD.size),
      blocks: get(FIELD.blocks),
      atime: time(FIELD.atime),
      mtime: time(FIELD.mtime),
      ctime: time(FIELD.ctime),
      device: get(FIELD.device),
      ino: String(high === 0 ? low : (BigInt(high) << 32n) + BigInt(low)),
      mayHaveXattrs: get(FIELD.xattrs) !== 0,
      target: hasTarget ? Buffer.from(this.buffer.subarray(dataAt, dataAt + get(FIELD.size))) : null,
    };
  }

  private addName(name: Buffer): number {
    const at = this.usedBytes;
    this.buffer.set(name, at);
    this.buffer[at + name.length] = 0;
    this.usedBytes += name.length + 1;
    return at;
  }
}
