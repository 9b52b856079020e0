import { clip, type Extent, type Run } from '../../keylist/extent.js';
import type { Inode } from '../../keylist/inodes.js';
import type { Storage } from '../storage.js';
import { type Chunk, labelOf, restOf } from './chunk.js';
import { Draft } from './draft.js';
import { Tail } from './tail.js';
import type { Workshop } from './workshop.js';

/** A chunk that was stored in more parts than this is not worth sharing until the file has been put in order. */
const MAX_LABELLED_PARTS = 16;

export interface SequenceHost {
  readonly storage: Storage;
  readonly workshop: Workshop;
  inodeOf(ino: number): Inode;
  noteMemory(sizeBytes: number): void;
  noteFragmented(ino: number): void;
  onDone(ino: number): void;
}

/**
 * Bytes that are written to one file in a row. They go from its tail into chunks, from there into the draft, and from
 * there into extents. Nothing else may change the file's content while it lasts.
 */
export class Sequence {
  isEnded = false;
  /** What the inode counts as used, and no extent has. */
  private pendingBytes = 0;
  private memoryBytes = 0;
  private readonly ino: number;
  private readonly tail: Tail;
  private readonly chunks: Chunk[] = [];
  private readonly draft: Draft;
  /** From here on the file had no extents. */
  private readonly bareFrom: number;

  constructor(
    private readonly host: SequenceHost,
    { ino, usedBytes, sizeBytes }: Inode,
    readonly start: number,
  ) {
    this.ino = ino;
    this.tail = new Tail(host.storage.context.chunker, start);
    this.bareFrom = usedBytes === 0 ? 0 : sizeBytes;
    this.draft = new Draft(host.storage, {
      ino,
      locationKey: () => host.inodeOf(ino).body as Buffer,
      onPlaced: (extents) => this.place(extents, 0),
    });
    if (usedBytes > 0) host.noteFragmented(ino);
  }

  get end(): number {
    return this.tail.start + this.tail.bytes.length;
  }

  /** The caller saves the inode. */
  append(inode: Inode, data: Buffer): void {
    inode.usedBytes += data.length;
    this.notePending(data.length);
    for (let done = 0; done < data.length; ) {
      const [takenBytes, isWhole] = this.tail.take(data.subarray(done));
      done += takenBytes;
      if (isWhole) this.host.workshop.add(this.cutTail());
    }
    this.measure();
  }

  /** The bytes within a range that extents do not have, as a view that the next write may change. */
  *within(start: number, end: number): Generator<Run> {
    const { tail } = this;
    if (start < tail.start && end > (this.draft.start ?? this.chunks[0]?.start ?? end)) this.settle();
    const [from, to] = [Math.max(start, tail.start), Math.min(end, this.end)];
    if (from < to) yield { start: from, bytes: tail.bytes.subarray(from - tail.start, to - tail.start) };
  }

  /** No more is appended. The rest goes on in the background. */
  close(): void {
    if (this.isEnded) return;
    this.isEnded = true;
    if (this.tail.hasNews) this.host.workshop.add(this.cutTail());
    this.advance();
  }

  /** Gives extents to all that was appended. The tail stays, so that a flush moves no border of a chunk. */
  flush(): void {
    const { tail } = this;
    if (this.isEnded || tail.storedBytes === tail.bytes.length) return void this.settle();
    this.takeAll();
    // Most often this is the end of the file, and so a whole chunk.
    const isFirst = tail.storedBytes === 0;
    if (!isFirst) this.host.noteFragmented(this.ino);
    this.take(
      { start: tail.start, bytes: tail.bytes, storedBytes: tail.storedBytes, name: isFirst ? undefined : null },
      true,
    );
    tail.noteStored(isFirst);
    this.settle();
  }

  /** Forgets what no extent has. The caller saves the inode. */
  drop(inode: Inode): void {
    inode.usedBytes -= this.pendingBytes;
    this.notePending(-this.pendingBytes);
    for (const chunk of this.chunks.splice(0)) this.letGo(chunk);
    this.draft.drop();
    this.isEnded = true;
    this.advance();
  }

  private cutTail(): Chunk {
    const { start, bytes, storedBytes, release } = this.tail.cut();
    const chunk = {
      start,
      bytes,
      storedBytes,
      release,
      name: undefined,
      pieces: undefined,
      ino: this.ino,
      isReady: false,
      isLent: false,
      isTaken: false,
      onReady: () => this.advance(),
    };
    this.chunks.push(chunk);
    return chunk;
  }

  /** All but the tail. */
  private settle(): void {
    this.takeAll();
    this.draft.spill();
    this.measure();
  }

  private takeAll(): void {
    for (const chunk of this.chunks) chunk.isReady = true;
    this.advance();
  }

  private advance(): void {
    const { chunks } = this;
    for (let chunk = chunks[0]; chunk?.isReady; chunk = chunks[0]) {
      this.take(chunk, this.isEnded && chunks.length === 1);
      this.letGo(chunks.shift() as Chunk);
    }
    if (this.isEnded && chunks.length === 0) {
      this.draft.spill();
      this.tail.release();
      this.host.onDone(this.ino);
    }
    this.measure();
  }

  private take(chunk: Pick<Chunk, 'start' | 'bytes' | 'storedBytes' | 'name' | 'pieces'>, isLast: boolean): void {
    const { context, findShared, standby } = this.host.storage;
    const { chunker } = context;
    const { start, bytes, storedBytes } = chunk;
    if (chunk.name === undefined) chunk.name = chunker.name(bytes);
    const { name } = chunk;
    if (name && this.draft.has(name)) this.draft.spill();
    const shared = name && findShared({ name, start, sizeBytes: bytes.length }, this.ino);
    if (name && shared) {
      context.sharedBytes += bytes.length - storedBytes;
      standby.keep({ name, start, bytes }, context.capacityBytes);
      return void this.place(shared, storedBytes);
    }
    if (name && storedBytes > 0) this.label(chunk);
    if (storedBytes < bytes.length)
      this.draft.add(chunk.pieces ?? chunker.compress(restOf(chunk), chunker.writeLevel), isLast);
  }

  /** Tells the extents that were stored while a chunk grew which chunk it has become. */
  private label(chunk: Pick<Chunk, 'start' | 'bytes' | 'storedBytes' | 'name'>): void {
    const { extents } = this.host.storage.context.keyList;
    const [start, end] = [chunk.start, chunk.start + chunk.storedBytes];
    const parts = [...extents.within(this.ino, start, end)].map((extent) => clip(extent, start, end));
    if (parts.length > MAX_LABELLED_PARTS) return;
    extents.overwrite(
      this.ino,
      parts.map((part) => ({ ...part, ...labelOf(chunk, part.start - start) })),
    );
  }

  /** `storedBytes` of them have extents of this sequence already. */
  private place(extents: readonly Extent[], storedBytes: number): void {
    const { keyList } = this.host.storage.context;
    const inode = this.host.inodeOf(this.ino);
    const isBare = storedBytes === 0 && (extents[0]?.start ?? 0) >= this.bareFrom;
    if (isBare) for (const extent of extents) keyList.extents.add(inode.ino, extent);
    const replacedBytes = isBare ? 0 : keyList.extents.overwrite(inode.ino, extents);
    this.notePending(storedBytes - extents.reduce((sum, { length }) => sum + length, 0));
    if (replacedBytes === storedBytes) return;
    inode.usedBytes += storedBytes - replacedBytes;
    keyList.inodes.save(inode);
    this.host.storage.admission.noteOverwritten(replacedBytes - storedBytes, inode.usedBytes);
  }

  private letGo(chunk: Chunk): void {
    chunk.isTaken = true;
    if (!chunk.isLent) chunk.release();
  }

  private notePending(sizeBytes: number): void {
    this.pendingBytes += sizeBytes;
    this.host.storage.admission.noteDirty(sizeBytes);
  }

  /** The workshop bounds what chunks hold. */
  private measure(): void {
    const memoryBytes = this.tail.memoryBytes + this.draft.memoryBytes;
    this.host.noteMemory(memoryBytes - this.memoryBytes);
    this.memoryBytes = memoryBytes;
  }
}
