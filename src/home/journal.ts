/**
 * The journal is a row of segment files, each under a key of its own that the key-list holds. A frame
 * is a 4-byte length and a box that names its own position. It holds either bytes of a stripe that is
 * not in the pool yet, or the changes of rows since the last such frame, which commits all before it.
 */
import {
  closeSync,
  existsSync,
  ftruncateSync,
  mkdirSync,
  openSync,
  readdirSync,
  readSync,
  rmSync,
  statSync,
  writeSync,
  writevSync,
} from 'node:fs';
import { join } from 'node:path';
import { NONCE_BYTES, sealParts, unseal } from '../codec/box.js';
import { FORMAT_VERSION, requireKnownVersion } from '../codec/label.js';
import { encodeValue, Fields, ValueReader } from '../codec/values.js';
import { messageOf, ScarfsError } from '../errors.js';
import type { SegmentRow } from '../keylist/keylist.js';
import type { World } from '../world.js';
import { isOutOfSpace, syncPath } from './home.js';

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

const LENGTH_BYTES = 4;
const SMALL_APPEND_BYTES = 64 * 1024;
const ZEROS = Buffer.alloc(512 * 1024);

function unwritable(cause: unknown): ScarfsError {
  const kind = isOutOfSpace(cause) ? 'full' : 'failed';
  return new ScarfsError(kind, `The journal cannot be written: ${messageOf(cause)}. Check the home's disk.`, { cause });
}

export class Journal {
  /** Of the segment being written. */
  sizeBytes = 0;
  /** Of the older segments that still hold waiting stripes. */
  keptBytes = 0;
  /** After a failed sync the disk may lack anything, whatever later syncs say. */
  private failure: ScarfsError | null = null;
  private segment: SegmentRow | null = null;
  private descriptor: number | null = null;
  private zeroedToBytes = 0;
  private syncing: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly folder: string,
    private readonly world: World,
  ) {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
  }

  /** The whole frames at the start of a segment. What follows them was torn by a crash, and never synced. */
  *frames(segment: SegmentRow): Generator<Frame & FrameRef> {
    for (let position = 0; ; ) {
      const frame = this.readFrame({ segment, position });
      if (!frame) return;
      yield { ...frame, segment, position };
      position = frame.end;
    }
  }

  readFrame({ segment, position }: FrameRef): (Frame & { end: number }) | null {
    const path = this.pathOf(segment.number);
    const restBytes = (statSync(path, { throwIfNoEntry: false })?.size ?? 0) - position - LENGTH_BYTES;
    if (restBytes <= 0) return null;
    const descriptor = openSync(path, 'r');
    try {
      const header = Buffer.alloc(LENGTH_BYTES);
      readSync(descriptor, header, 0, LENGTH_BYTES, position);
      const length = header.readUInt32BE();
      if (length > restBytes) return null;
      const box = Buffer.allocUnsafe(length);
      readSync(descriptor, box, 0, length, position + LENGTH_BYTES);
      const plain = unseal(segment.key, box);
      if (!plain) return null;
      const reader = new ValueReader(plain, 'The journal');
      const fields = new Fields(reader.value(), 'The journal');
      requireKnownVersion(fields.number(), 'The journal');
      if (fields.number() !== position) return null;
      const end = position + LENGTH_BYTES + length;
      return { stripe: fields.number(), at: fields.number(), bytes: plain.subarray(reader.position), end };
    } finally {
      closeSync(descriptor);
    }
  }

  /** The segment's key must be durable in the key-list. */
  start(segment: SegmentRow): void {
    this.close();
    this.segment = segment;
    this.sizeBytes = 0;
    this.zeroedToBytes = 0;
    this.failure = null;
  }

  /** Writes all the frames or, as far as a replay can tell, none. */
  append(frames: readonly Frame[]): FrameRef[] {
    const { segment } = this;
    if (!segment) throw new ScarfsError('failed', 'The volume is closed.');
    const parts: Buffer[] = [];
    let position = this.sizeBytes;
    const refs = frames.map(({ stripe, at, bytes }) => {
      const ref = { segment, position };
      const header = Buffer.allocUnsafe(LENGTH_BYTES);
      const sealed = sealParts(segment.key, this.world.randomBytes(NONCE_BYTES), [
        encodeValue([FORMAT_VERSION, position, stripe, at]),
        bytes,
      ]);
      const length = sealed.reduce((sum, part) => sum + part.length, 0);
      header.writeUInt32BE(length);
      parts.push(header, ...sealed);
      position += LENGTH_BYTES + length;
      return ref;
    });
    try {
      if (this.descriptor === null) {
        this.descriptor = openSync(this.pathOf(segment.number), 'w', 0o600);
        syncPath(this.folder);
      }
      if (writevSync(this.descriptor, parts, this.sizeBytes) !== position - this.sizeBytes) {
        throw Object.assign(new Error('no space left'), { code: 'ENOSPC' });
      }
    } catch (error) {
      if (this.descriptor !== null) ftruncateSync(this.descriptor, this.sizeBytes);
      this.zeroedToBytes = 0;
      throw unwritable(error);
    }
    if (position > this.zeroedToBytes && position - this.sizeBytes < SMALL_APPEND_BYTES)
      this.zeroAhead(this.descriptor, position);
    this.sizeBytes = position;
    return refs;
  }

  /** One call at a time. */
  async sync(): Promise<void> {
    if (this.descriptor === null) return;
    const syncing = this.world.syncFile(this.descriptor).catch((error: unknown) => {
      this.failure = unwritable(error);
    });
    this.syncing = syncing;
    await syncing;
    if (this.failure) throw this.failure;
  }

  syncNow(): void {
    try {
      if (this.descriptor !== null) this.world.syncFileNow(this.descriptor);
    } catch (error) {
      this.failure = unwritable(error);
    }
    if (this.failure) throw this.failure;
  }

  /** For a segment that an earlier process wrote. */
  syncSegment({ number }: SegmentRow): void {
    if (existsSync(this.pathOf(number))) syncPath(this.pathOf(number));
  }

  /** Deletes every segment but these. */
  keepOnly(numbers: ReadonlySet<number>): void {
    this.keptBytes = 0;
    for (const name of readdirSync(this.folder)) {
      if (numbers.has(Number(name))) this.keptBytes += statSync(join(this.folder, name)).size;
      else rmSync(join(this.folder, name), { force: true });
    }
  }

  close(): void {
    const { descriptor } = this;
    this.descriptor = null;
    this.segment = null;
    if (descriptor !== null) void this.syncing.then(() => closeSync(descriptor));
  }

  /** Syncing bytes that are written over others is much quicker than syncing a file that has grown. */
  private zeroAhead(descriptor: number, position: number): void {
    try {
      this.zeroedToBytes = position + writeSync(descriptor, ZEROS, 0, Math.min(position, ZEROS.length), position);
    } catch {
      // A full disk is reported when a frame does not fit.
    }
  }

  private pathOf(number: number): string {
    return join(this.folder, String(number));
  }
}

export function lostFromJournal(): ScarfsError {
  return new ScarfsError('unreadable', 'These bytes were lost from the journal before they reached the pool.');
}
