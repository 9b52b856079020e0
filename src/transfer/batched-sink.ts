import { constants } from 'node:fs';
import { isDirectory, isFile, isSymlink } from '../files/nodes.js';
import { Batch } from './batch.js';
import { CHUNK_BYTES, type Chunk, type Item, joinPath, reasonOf, type Sink, type Tally } from './items.js';
import { partialIn } from './partial-files.js';
import { errorFrom, type System } from './system.js';

export interface Written {
  readonly path: Buffer;
  readonly mode: number;
  /** In a folder of a resumed copy, the names that the source has, in latin1. */
  readonly names?: Set<string>;
}

interface Queued {
  readonly path: Buffer;
  readonly item: Item;
  /** Does it the plain way. */
  retry(): Promise<unknown>;
}

/**
 * Has the addon write small files and symlinks, and finish their folders, in order and while the next are read. All
 * else is left to the plain sink, as is whatever fails in a batch: that sink knows what to do and what to say.
 */
export class BatchedSink implements Sink<Written> {
  private filling = { batch: new Batch(), queued: [] as Queued[] };
  private spare = new Batch();
  private writing: Promise<void> = Promise.resolve();
  /** In latin1. Of two items with one name, as an archive may have, the first must get it. */
  private readonly unwritten = new Set<string>();
  private topPath: Buffer | undefined;

  constructor(
    private readonly plain: Sink<Written>,
    private readonly system: System,
    /** The first item's path in reports. */
    private readonly top: Buffer,
    private readonly tally: Tally,
  ) {}

  async make(parent: Written | null, item: Item): Promise<Written> {
    const isSmall = isSymlink(item) || (isFile(item) && item.sizeBytes <= CHUNK_BYTES);
    if (!parent || parent.names || !isSmall || item.linkId > 0 || item.xattrs.length > 0) {
      if (parent) await this.clearWayTo(parent, item);
      const written = await this.plain.make(parent, item);
      this.topPath ??= written.path;
      return written;
    }
    const path = joinPath(parent.path, item.name);
    const [sizeBytes, other] = isFile(item) ? [item.sizeBytes, partialIn(parent.path)] : [0, item.target];
    if (!this.filling.batch.fits(path, sizeBytes, other)) await this.send();
    const { batch, queued } = this.filling;
    const room = batch.add(path, sizeBytes, other);
    const chunks = await this.gather(item, room).catch((error: unknown) => {
      batch.dropLast();
      throw error;
    });
    const retry = (): Promise<Written> => this.plain.make(parent, { ...item, content: () => chunks });
    if (chunks.reduce((sum, { bytes }) => sum + bytes.length, 0) < sizeBytes) {
      // It has holes.
      batch.dropLast();
      for (const [index, { offset, bytes }] of chunks.entries()) chunks[index] = { offset, bytes: Buffer.from(bytes) };
      return this.clearWayTo(parent, item).then(retry);
    }
    batch.setAttributes(item);
    queued.push({ path, item, retry });
    this.unwritten.add(path.toString('latin1'));
    return { path, mode: item.mode };
  }

  async link(parent: Written, item: Item, original: Written): Promise<void> {
    await this.clearWayTo(parent, item);
    await this.plain.link(parent, item, original);
  }

  async finish(directory: Written, item: Item): Promise<void> {
    const retry = async (): Promise<void> => this.plain.finish(directory, item);
    if (item.depth === 0 || directory.names || item.xattrs.length > 0 || !(item.mode & constants.S_IXUSR))
      return this.drain().then(retry);
    if (!this.filling.batch.fits(directory.path, 0)) await this.send();
    this.filling.batch.add(directory.path, 0);
    this.filling.batch.setAttributes(item);
    this.filling.queued.push({ path: directory.path, item, retry });
  }

  /** Must be called in the end, also after a failure, so that nothing is written later. */
  async drain(): Promise<void> {
    await this.send();
    await this.writing;
  }

  private async clearWayTo(parent: Written, { name }: Item): Promise<void> {
    if (this.unwritten.has(joinPath(parent.path, name).toString('latin1'))) await this.drain();
  }

  private async gather(item: Item, room: Buffer): Promise<Chunk[]> {
    const chunks: Chunk[] = [];
    for await (const { offset, bytes } of isFile(item) ? item.content() : []) {
      room.set(bytes, offset);
      chunks.push({ offset, bytes: room.subarray(offset, offset + bytes.length) });
      this.tally.advance(0);
    }
    return chunks;
  }

  /** A failure is thrown by the next call. */
  private async send(): Promise<void> {
    await this.writing;
    const { batch, queued } = this.filling;
    this.spare.clear();
    [this.filling, this.spare] = [{ batch: this.spare, queued: [] }, batch];
    this.writing = this.write(batch, queued);
    this.writing.catch(() => undefined);
  }

  private async write(batch: Batch, queued: readonly Queued[]): Promise<void> {
    for (let next = 0; next < queued.length; next++) {
      for (const end = await this.system.runBatch('writeAll', batch, next); next < end; next++) {
        const { path, item } = queued[next] as Queued;
        const ownerFault = batch.resultAt(next);
        if (ownerFault < 0) this.tally.warn(`The owner was not kept (${reasonOf(errorFrom(ownerFault))})`, path);
        if (isFile(item)) this.tally.add(item.sizeBytes);
      }
      const failed = queued[next];
      await failed?.retry().catch((error: unknown) => {
        if (!isDirectory(failed.item)) this.tally.count(failed.item, -1);
        const { top, topPath = top } = this;
        this.tally.leaveOut(joinPath(top, failed.path.subarray(joinPath(topPath, Buffer.alloc(0)).length)), error);
      });
    }
    for (const { path } of queued) this.unwritten.delete(path.toString('latin1'));
  }
}
