import { type Eventually, FsError } from '../../mount/filesystem.js';
import { clip, type Extent, endOf } from '../keylist/extents.js';
import type { Inode } from '../keylist/inodes.js';
import type { KeyList } from '../keylist/keylist.js';
import { DirtyRuns } from './dirty.js';
import { epochOf, isDirectory, isFile, type Nodes, ownNumber } from './nodes.js';
import type { Storage } from './storage.js';

export const MAX_FILE_BYTES = 2 ** 52;
const DIRTY_MEMORY_BYTES = 32 * 1024 * 1024;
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
  private memoryBytes = 0;
  private readonly keyList: KeyList;
  private lastFragmented = { ino: 0, timeMs: 0 };

  constructor(
    private readonly storage: Storage,
    private readonly nodes: Nodes,
  ) {
    this.keyList = nodes.keyList;
  }

  dirtyRuns(ino: number): DirtyRuns | undefined {
    return this.dirty.get(ino);
  }

  write(ino: number, offset: number, data: Buffer): Eventually<void> {
    requireRange(offset, data.length);
    this.writable(ino);
    if (data.length === 0) return;
    const { context, admission } = this.storage;
    context.noteForeground();
    const admitted = admission.admit(data.length);
    return admitted ? admitted.then(() => this.accept(ino, offset, data)) : this.accept(ino, offset, data);
  }

  truncate(inode: Inode, sizeBytes: number): void {
    requireRange(sizeBytes, 0);
    if (sizeBytes < requireFile(inode).sizeBytes) this.punch(inode, sizeBytes, inode.sizeBytes);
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

  /** Makes a range a hole. The caller saves the inode. */
  punch(inode: Inode, start: number, end: number): void {
    const runs = this.dirty.get(inode.ino);
    if (runs && end >= inode.sizeBytes && runs.liesAfter(start)) {
      inode.usedBytes -= runs.sizeBytes;
      this.forget(inode.ino, runs);
    } else this.flush(inode.ino);
    if (inode.usedBytes > 0)
      inode.usedBytes -= this.keyList.extents.overwrite(inode.ino, [{ start, length: end - start }]);
  }

  /** Moves a file's dirty bytes into packs. */
  flush(ino: number): void {
    const runs = this.dirty.get(ino);
    if (!runs) return;
    const inode = this.nodes.live(ino);
    const isFirst = inode.usedBytes === runs.sizeBytes;
    const extents = this.storage.backlog.addPieces(ino, inode.body as Buffer, [...runs.within(0, MAX_FILE_BYTES)]);
    if (isFirst) for (const extent of extents) this.keyList.extents.add(ino, extent);
    else inode.usedBytes -= this.keyList.extents.overwrite(ino, extents);
    if (extents.length > (isFirst ? 2 : 0)) this.noteFragmented(ino);
    this.keyList.inodes.save(inode);
    this.forget(ino, runs);
  }

  flushAll(): void {
    for (const ino of this.dirty.keys()) this.flush(ino);
  }

  private writable(ino: number): Inode {
    this.storage.context.requireWriter();
    const inode = requireFile(this.nodes.live(ino));
    if (this.nodes.isGone(ino)) throw new FsError('ESTALE');
    return inode;
  }

  private accept(ino: number, offset: number, data: Buffer): void {
    const { backlog, admission, context } = this.storage;
    const inode = this.writable(ino);
    let runs = this.dirty.get(ino);
    if (!runs) {
      runs = new DirtyRuns(context.stripeBuffers);
      this.dirty.set(ino, runs);
    }
    const { sizeBytes, memoryBytes } = runs;
    runs.write(offset, data, (run) => {
      const extent = backlog.addWhole(ino, inode.body as Buffer, run);
      inode.usedBytes += extent.length - this.keyList.extents.overwrite(ino, [extent]);
    });
    inode.usedBytes += runs.sizeBytes - sizeBytes;
    admission.noteDirty(runs.sizeBytes - sizeBytes);
    this.memoryBytes += runs.memoryBytes - memoryBytes;
    inode.sizeBytes = Math.max(inode.sizeBytes, endOf({ start: offset, length: data.length }));
    this.nodes.save(inode, 'content');
    if (this.memoryBytes > Math.min(DIRTY_MEMORY_BYTES, admission.dirtyLimitBytes)) this.flushAll();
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
