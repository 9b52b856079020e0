import { type Eventually, FsError } from '../../mount/filesystem.js';
import { clip, type Extent, endOf, type Run } from '../keylist/extent.js';
import type { Inode } from '../keylist/inodes.js';
import type { KeyList } from '../keylist/keylist.js';
import { Sequence, type SequenceHost } from './chunking/sequence.js';
import { Workshop } from './chunking/workshop.js';
import { DirtyRuns } from './dirty.js';
import { epochOf, isDirectory, isFile, type Nodes, ownNumber } from './nodes.js';
import type { Storage } from './storage.js';

export const MAX_FILE_BYTES = 2 ** 52;
const DIRTY_MEMORY_BYTES = 32 * 1024 * 1024;
const SMALL_CUT_BYTES = 128 * 1024;
const EXTENTS_PER_STEP = 16;
const MAX_EXTENTS_COPIED = 4096;
/** A file that is written in pieces is put in order once it has been left alone this long. */
const DEFRAGMENT_AFTER_MS = 30_000;

export function requireFile(inode: Inode): Inode {
  if (!isFile(inode)) throw new FsError(isDirectory(inode) ? 'EISDIR' : 'EINVAL');
  return inode;
}

function requireRange(offset: number, length: number): void {
  if (!Number.isInteger(offset) || !Number.isInteger(length) || offset < 0 || length < 0) throw new FsError('EINVAL');
  if (offset + length > MAX_FILE_BYTES) throw new FsError('EFBIG');
}

/**
 * Changes to the content of files. An inode's size and used bytes include what is dirty, which is why
 * `flushAll` comes before any row is made durable.
 */
export class Writing {
  private readonly dirty = new Map<number, DirtyRuns>();
  /** A file has one of these or dirty runs, never both. */
  private readonly sequences = new Map<number, Sequence>();
  private readonly host: SequenceHost;
  private memoryBytes = 0;
  private readonly keyList: KeyList;
  private lastFragmented = { ino: 0, timeMs: 0 };

  constructor(
    private readonly storage: Storage,
    private readonly nodes: Nodes,
  ) {
    this.keyList = nodes.keyList;
    this.host = {
      storage,
      workshop: new Workshop(storage),
      inodeOf: (ino) => nodes.live(ino),
      noteMemory: (sizeBytes) => {
        this.memoryBytes += sizeBytes;
      },
      noteFragmented: (ino) => this.noteFragmented(ino),
      onDone: (ino) => this.sequences.delete(ino),
    };
  }

  /** The bytes of a range that are only in memory, as views that the next write may change. */
  dirtyWithin(ino: number, start: number, end: number): Iterable<Run> {
    return (this.sequences.get(ino) ?? this.dirty.get(ino))?.within(start, end) ?? [];
  }

  write(ino: number, offset: number, data: Buffer): Eventually<void> {
    requireRange(offset, data.length);
    this.writable(ino);
    if (data.length === 0) return;
    const { context, admission } = this.storage;
    context.noteForeground();
    const admitted = admission.admit(data.length) ?? this.host.workshop.room();
    return admitted ? admitted.then(() => this.accept(ino, offset, data)) : this.accept(ino, offset, data);
  }

  truncate(inode: Inode, sizeBytes: number): void {
    requireRange(sizeBytes, 0);
    if (sizeBytes < requireFile(inode).sizeBytes) this.cutOff(inode, sizeBytes);
    inode.sizeBytes = sizeBytes;
  }

  fallocate(ino: number, offset: number, length: number, action: 'allocate' | 'zero', keepSize: boolean): void {
    requireRange(offset, length);
    const inode = this.writable(ino);
    if (action === 'zero') this.punch(inode, offset, offset + length);
    if (!keepSize) inode.sizeBytes = Math.max(inode.sizeBytes, offset + length);
    this.nodes.save(inode, 'content');
  }

  copyRange(from: number, fromOffset: number, to: number, toOffset: number, wanted: number): number {
    requireRange(fromOffset, 0);
    let length = Math.max(0, Math.min(wanted, requireFile(this.nodes.get(from)).sizeBytes - fromOffset));
    requireRange(toOffset, length);
    this.writable(to);
    if (length === 0) return 0;
    this.flush(from);
    const shared: Extent[] = [];
    for (const extent of this.keyList.extents.within(ownNumber(from), fromOffset, fromOffset + length, epochOf(from))) {
      if (shared.length === MAX_EXTENTS_COPIED) {
        length = extent.start - fromOffset;
        break;
      }
      shared.push(clip(extent, fromOffset, fromOffset + length));
    }
    const inode = this.writable(to);
    this.punch(inode, toOffset, toOffset + length);
    for (const extent of shared) {
      this.keyList.extents.add(to, { ...extent, start: extent.start - fromOffset + toOffset });
      inode.usedBytes += extent.length;
    }
    inode.sizeBytes = Math.max(inode.sizeBytes, toOffset + length);
    this.nodes.save(inode, 'content');
    return length;
  }

  /**
   * Removes all from `start` on. The caller saves the inode. On a home with little room the file gets shorter in steps,
   * with commits between them.
   */
  cutOff(inode: Inode, start: number): void {
    const { durability, homeRoom } = this.storage;
    const steps: number[] = [];
    let count = 0;
    const takesSteps = inode.sizeBytes - start > SMALL_CUT_BYTES && homeRoom.isCramped();
    for (const extent of takesSteps ? this.keyList.extents.within(inode.ino, start, MAX_FILE_BYTES) : [])
      if (++count % EXTENTS_PER_STEP === 0) steps.push(extent.start);
    for (const from of steps.reverse()) {
      this.punch(inode, from, MAX_FILE_BYTES);
      inode.sizeBytes = from;
      this.keyList.inodes.save(inode);
      durability.relieveHome(false);
    }
    this.punch(inode, start, MAX_FILE_BYTES);
  }

  /** Makes a range a hole. The caller saves the inode. */
  punch(inode: Inode, start: number, end: number): void {
    const [runs, sequence] = [this.dirty.get(inode.ino), this.sequences.get(inode.ino)];
    if (sequence && end >= inode.sizeBytes && sequence.start >= start) sequence.drop(inode);
    else if (runs && end >= inode.sizeBytes && runs.liesAfter(start)) {
      inode.usedBytes -= runs.sizeBytes;
      this.forget(inode.ino, runs);
    } else this.flush(inode.ino);
    if (inode.usedBytes > 0)
      inode.usedBytes -= this.keyList.extents.overwrite(inode.ino, [{ start, length: end - start }]);
  }

  /** For a file that nobody has open any more. Its last chunks may take a moment. */
  close(ino: number): void {
    const sequence = this.sequences.get(ino);
    if (sequence) sequence.close();
    else this.flush(ino);
  }

  /** Gives all of a file's bytes extents, and forgets them. */
  flush(ino: number): void {
    const sequence = this.sequences.get(ino);
    sequence?.close();
    sequence?.flush();
    const runs = this.dirty.get(ino);
    if (!runs) return;
    if (runs.sizeBytes === 0) return void this.forget(ino, runs);
    const inode = this.nodes.live(ino);
    const isFirst = inode.usedBytes === runs.sizeBytes;
    const extents = this.storage.backlog.addPieces(ino, inode.body as Buffer, [...runs.within(0, MAX_FILE_BYTES)]);
    if (isFirst) for (const extent of extents) this.keyList.extents.add(ino, extent);
    else {
      const overwrittenBytes = this.keyList.extents.overwrite(ino, extents);
      inode.usedBytes -= overwrittenBytes;
      this.storage.admission.noteOverwritten(overwrittenBytes, inode.usedBytes);
    }
    if (extents.length > (isFirst && !this.storage.context.chunker.isOn ? 2 : 0)) this.noteFragmented(ino);
    this.keyList.inodes.save(inode);
    this.forget(ino, runs);
  }

  flushAll(): void {
    for (const ino of this.dirty.keys()) this.flush(ino);
    for (const sequence of this.sequences.values()) sequence.flush();
  }

  /** The same, for a change that goes by extents alone. */
  forgetAll(): void {
    for (const ino of [...this.dirty.keys(), ...this.sequences.keys()]) this.flush(ino);
  }

  private writable(ino: number): Inode {
    this.storage.context.requireWriter();
    const inode = requireFile(this.nodes.live(ino));
    if (this.nodes.isGone(ino)) throw new FsError('ESTALE');
    return inode;
  }

  private accept(ino: number, offset: number, data: Buffer): void {
    const sequence = this.sequenceFor(ino, offset, data.length);
    const inode = this.writable(ino);
    if (sequence) sequence.append(inode, data);
    else this.writeScattered(inode, offset, data);
    inode.sizeBytes = Math.max(inode.sizeBytes, endOf({ start: offset, length: data.length }));
    this.nodes.save(inode, 'content');
    const limitBytes = Math.min(DIRTY_MEMORY_BYTES, this.storage.admission.dirtyLimitBytes);
    if (this.memoryBytes > limitBytes) this.flushAll();
    if (this.memoryBytes > limitBytes) this.forgetAll();
  }

  /** Small overwrites are stored as they are, and become chunks when the file is put in order. */
  private sequenceFor(ino: number, offset: number, length: number): Sequence | undefined {
    const { chunker } = this.storage.context;
    const { sizeBytes, usedBytes } = this.writable(ino);
    const known = this.sequences.get(ino);
    if (known?.end === offset && !known.isEnded) return known;
    if (known) this.flush(ino);
    const isInOrder = !this.dirty.has(ino) && (offset >= sizeBytes || usedBytes === 0);
    return chunker.isOn && (isInOrder || length >= chunker.minBytes) ? this.beginSequence(ino, offset) : undefined;
  }

  private beginSequence(ino: number, offset: number): Sequence {
    this.flush(ino);
    const sequence = new Sequence(this.host, this.nodes.live(ino), offset);
    this.sequences.set(ino, sequence);
    return sequence;
  }

  private writeScattered(inode: Inode, offset: number, data: Buffer): void {
    const { backlog, admission, context } = this.storage;
    const { ino } = inode;
    const runs = this.dirty.get(ino) ?? new DirtyRuns(context.stripeBuffers);
    this.dirty.set(ino, runs);
    const { sizeBytes, memoryBytes } = runs;
    runs.write(offset, data, ({ start, bytes }) => {
      const stripe = backlog.addWhole(ino, inode.body as Buffer, bytes, bytes.length);
      const extent = { start, length: bytes.length, stripe, at: 0, pieceKey: null, skipBytes: 0 };
      inode.usedBytes += extent.length - this.keyList.extents.overwrite(ino, [extent]);
    });
    const last = offset + data.length - 1;
    const grown = context.chunker.isOn && runs.lengthAt(last) >= context.chunker.minBytes ? runs.extract(last) : null;
    inode.usedBytes += runs.sizeBytes - sizeBytes;
    admission.noteDirty(runs.sizeBytes - sizeBytes);
    this.memoryBytes += runs.memoryBytes - memoryBytes;
    if (!grown) return;
    inode.sizeBytes = Math.max(inode.sizeBytes, last + 1);
    this.keyList.inodes.save(inode);
    this.beginSequence(ino, grown.start).append(inode, grown.bytes);
  }

  private forget(ino: number, runs: DirtyRuns): void {
    this.storage.admission.noteDirty(-runs.sizeBytes);
    this.memoryBytes -= runs.memoryBytes;
    runs.release();
    this.dirty.delete(ino);
  }

  private noteFragmented(ino: number): void {
    const timeMs = this.storage.context.clockMs();
    if (this.lastFragmented.ino === ino && Math.abs(timeMs - this.lastFragmented.timeMs) < 1000) return;
    this.lastFragmented = { ino, timeMs };
    this.keyList.fragmented.set(ino, timeMs + DEFRAGMENT_AFTER_MS);
  }
}
