/** The journal is a row of segment files, each under a key of its own that the key-list holds. */
import {
  closeSync,
  existsSync,
  ftruncateSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  readSync,
  rmSync,
  statSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import { NONCE_BYTES } from '../codec/box.js';
import { messageOf, ScarfsError } from '../errors.js';
import type { SegmentRow } from '../keylist/keylist.js';
import type { World } from '../world.js';
import type { FoundFrame, Frame, FrameRef, Gap } from './frames.js';
import { LENGTH_BYTES, makeOut, openFrame, sealFrames } from './frames.js';
import { isOutOfSpace, syncPath } from './home.js';

const SMALL_APPEND_BYTES = 64 * 1024;
/** Small appends are sealed here. */
const SPACE = Buffer.allocUnsafeSlow(SMALL_APPEND_BYTES);
/** More than the frame that `open` writes, and less than that with any other. */
const BARE_SEGMENT_BYTES = 64;
const ZEROS = Buffer.alloc(512 * 1024);

function unwritable(cause: unknown): ScarfsError {
  const kind = isOutOfSpace(cause) ? 'full' : 'failed';
  return new ScarfsError(kind, `The journal cannot be written: ${messageOf(cause)}. Check the home's disk.`, { cause });
}

const isInUse = (path: string): boolean => statSync(path).size > BARE_SEGMENT_BYTES;

/** Whether the journal in this folder holds anything, as far as that can be told without its keys. */
export function holdsFrames(folder: string): boolean {
  return existsSync(folder) && readdirSync(folder).some((name) => isInUse(join(folder, name)));
}

export class Journal {
  /** Of the older segments that still hold waiting stripes. */
  keptBytes = 0;
  /** After a failed sync the disk may lack anything, whatever later syncs say. */
  private failure: ScarfsError | null = null;
  private segment: SegmentRow | null = null;
  private descriptor: number | null = null;
  private position = 0;
  private openingBytes = 0;
  private zeroedToBytes = 0;
  private syncing: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly folder: string,
    private readonly world: World,
    /** Called with the file of a segment that has turned out damaged, before it is deleted. */
    private readonly onDamage: (segment: SegmentRow, path: string) => void = () => undefined,
  ) {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
  }

  /** Of the segment being written. */
  get sizeBytes(): number {
    return this.position - this.openingBytes;
  }

  /** The frames of a segment and the damage between them, up to an end that a crash may have torn. */
  *frames(segment: SegmentRow): Generator<FoundFrame | Gap> {
    const path = this.pathOf(segment.number);
    let file: Buffer | undefined;
    for (let position = 0; existsSync(path); ) {
      let found: FoundFrame | Gap | null = this.readFrame({ segment, position });
      if (!found) {
        file ??= readFileSync(path);
        found = makeOut({ segment, position }, file.subarray(position));
        if (found) this.keepAside(segment);
      }
      if (!found) return;
      yield found;
      position = found.end;
    }
  }

  /** The files that show a commit after the one that began this segment. The next is opened just before its commit. */
  filesBeyond(last: number): string[] {
    return readdirSync(this.folder)
      .map(Number)
      .filter((number) => number > last + 1 || (number === last + 1 && isInUse(this.pathOf(number))))
      .map((number) => this.pathOf(number));
  }

  keepAside(segment: SegmentRow): void {
    if (existsSync(this.pathOf(segment.number))) this.onDamage(segment, this.pathOf(segment.number));
  }

  /** `end` spares relying on the length in the file. */
  readFrame({ segment, position, end }: FrameRef & { end?: number }): FoundFrame | null {
    const path = this.pathOf(segment.number);
    const restBytes = (statSync(path, { throwIfNoEntry: false })?.size ?? 0) - position - LENGTH_BYTES;
    if (restBytes <= 0) return null;
    const descriptor = openSync(path, 'r');
    try {
      const header = Buffer.alloc(LENGTH_BYTES);
      readSync(descriptor, header, 0, LENGTH_BYTES, position);
      const length = end === undefined ? header.readUInt32BE() : end - position - LENGTH_BYTES;
      if (length > restBytes) return null;
      const box = Buffer.allocUnsafe(length);
      readSync(descriptor, box, 0, length, position + LENGTH_BYTES);
      return openFrame({ segment, position }, box);
    } finally {
      closeSync(descriptor);
    }
  }

  /**
   * Gives the next segment a durable first frame that says nothing, so that a file which is gone or blank can be told
   * from one that was never written. Returns its size, or 0 if there is no room for it.
   */
  open(segment: SegmentRow): number {
    const nonce = this.world.randomBytes(NONCE_BYTES);
    const { bytes: frame } = sealFrames(
      { segment, position: 0 },
      [{ stripe: 0, at: 0, bytes: Buffer.alloc(0) }],
      nonce,
    );
    let descriptor: number | undefined;
    try {
      descriptor = openSync(this.pathOf(segment.number), 'w', 0o600);
      writeFileSync(descriptor, frame);
      this.world.syncFileNow(descriptor);
      syncPath(this.folder);
      return frame.length;
    } catch (error) {
      if (!isOutOfSpace(error)) throw unwritable(error);
      return 0;
    } finally {
      if (descriptor !== undefined) closeSync(descriptor);
    }
  }

  /** The segment's key must be durable in the key-list. */
  start(segment: SegmentRow, openingBytes = 0): void {
    this.close();
    this.segment = segment;
    this.position = this.openingBytes = openingBytes;
    this.zeroedToBytes = 0;
    this.failure = null;
  }

  /** Writes all the frames or, as far as a replay can tell, none. */
  append(frames: readonly Frame[]): FrameRef[] {
    const { segment } = this;
    if (!segment) throw new ScarfsError('failed', 'The volume is closed.');
    const nonces = this.world.randomBytes(NONCE_BYTES * frames.length);
    const { bytes, refs } = sealFrames({ segment, position: this.position }, frames, nonces, SPACE);
    const position = this.position + bytes.length;
    try {
      if (this.descriptor === null) {
        this.descriptor = openSync(this.pathOf(segment.number), this.position > 0 ? 'r+' : 'w', 0o600);
        if (this.position === 0) syncPath(this.folder);
      }
      if (writeSync(this.descriptor, bytes, 0, bytes.length, this.position) !== bytes.length) {
        throw Object.assign(new Error('no space left'), { code: 'ENOSPC' });
      }
    } catch (error) {
      if (this.descriptor !== null) ftruncateSync(this.descriptor, this.position);
      this.zeroedToBytes = 0;
      throw unwritable(error);
    }
    if (position > this.zeroedToBytes && position - this.position < SMALL_APPEND_BYTES)
      this.zeroAhead(this.descriptor, position);
    this.position = position;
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

  /** Deletes every segment but these and the one being written. */
  keepOnly(numbers: ReadonlySet<number>): void {
    this.keptBytes = 0;
    for (const name of readdirSync(this.folder)) {
      if (numbers.has(Number(name))) this.keptBytes += statSync(join(this.folder, name)).size;
      else if (this.position === 0 || Number(name) !== this.segment?.number)
        rmSync(join(this.folder, name), { force: true });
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
