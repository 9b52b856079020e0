import { type BigIntStats, constants } from 'node:fs';
import { lstat, open, readdir, readlink } from 'node:fs/promises';
import { FsError, type Time } from '../../mount/filesystem.js';
import { CHUNK_BYTES, type Chunk, type Item, joinPath, LinkIds, lastName, reasonOf, type Tally } from './items.js';
import type { System } from './system.js';

const NS_PER_S = 1_000_000_000n;

function timeOf(timeNs: bigint): Time {
  const ns = ((timeNs % NS_PER_S) + NS_PER_S) % NS_PER_S;
  return { s: Number((timeNs - ns) / NS_PER_S), ns: Number(ns) };
}

/** Reads a local tree. It follows no symlink, and never blocks the event loop. */
export class LocalSource {
  private readonly links = new LinkIds();

  constructor(
    private readonly system: System | null,
    /** Paths that are not even looked at. */
    private readonly avoided: readonly Buffer[],
    private readonly tally: Tally,
  ) {}

  async *read(path: Buffer, depth = 0): AsyncGenerator<Item> {
    if (this.avoided.some((one) => one.equals(path)))
      return this.tally.warn("The volume's own mount point, home or store was left out", path);
    let item: Item;
    let names: Buffer[] = [];
    try {
      const stats = await lstat(path, { bigint: true });
      if (stats.isDirectory()) names = await readdir(path, { encoding: 'buffer' });
      item = await this.describe(path, depth, stats);
    } catch (error) {
      if (depth === 0) throw error;
      return this.tally.leaveOut(path, error);
    }
    yield item;
    for (const name of names.sort(Buffer.compare)) yield* this.read(joinPath(path, name), depth + 1);
  }

  private async describe(path: Buffer, depth: number, stats: BigIntStats): Promise<Item> {
    const mode = Number(stats.mode);
    const xattrs = await this.system?.xattrs(path).catch((error: unknown) => {
      this.tally.warn(`Extended attributes cannot be read (${reasonOf(error)})`, path);
    });
    return {
      depth,
      name: lastName(path),
      mode,
      owner: { uid: Number(stats.uid), gid: Number(stats.gid) },
      rdev: Number(BigInt.asUintN(32, stats.rdev)),
      sizeBytes: Number(stats.size),
      atime: timeOf(stats.atimeNs),
      mtime: timeOf(stats.mtimeNs),
      target: stats.isSymbolicLink() ? await readlink(path, { encoding: 'buffer' }) : Buffer.alloc(0),
      xattrs: xattrs ?? [],
      ...this.links.of(`${stats.dev}/${stats.ino}`, { mode, nlink: Number(stats.nlink) }),
      content: () => this.contentOf(path, stats),
    };
  }

  private async *contentOf(path: Buffer, stats: BigIntStats): AsyncGenerator<Chunk> {
    const sizeBytes = Number(stats.size);
    const system = stats.blocks * 512n < stats.size ? this.system : null;
    const buffer = Buffer.allocUnsafe(Math.min(CHUNK_BYTES, sizeBytes));
    // It may have become a symlink or a FIFO since it was looked at.
    const file = await open(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
    try {
      for (let offset = 0; offset < sizeBytes; ) {
        if (system) offset = (await system.seek(file.fd, offset, 'data')) ?? sizeBytes;
        const end = Math.min(sizeBytes, (await system?.seek(file.fd, offset, 'hole')) ?? sizeBytes);
        while (offset < end) {
          const { bytesRead } = await file.read(buffer, 0, Math.min(buffer.length, end - offset), offset);
          if (bytesRead === 0) throw new FsError('ESTALE', 'it shrank while it was read');
          yield { offset, bytes: buffer.subarray(0, bytesRead) };
          offset += bytesRead;
        }
      }
      const after = await file.stat({ bigint: true });
      if (after.ino !== stats.ino || after.dev !== stats.dev)
        throw new FsError('ESTALE', 'it was replaced while it was read');
      if (after.mtimeNs !== stats.mtimeNs || after.size !== stats.size)
        this.tally.warn('A file changed while it was read', path);
    } finally {
      await file.close();
    }
  }
}
