import { constants } from 'node:fs';
import { type Attributes, FsError, ROOT_INO } from '../../mount/filesystem.js';
import { ScarfsError } from '../errors.js';
import type { Files } from '../files/files.js';
import { isDirectory, isFile, SNAPSHOTS_INO } from '../files/nodes.js';
import { namesIn, pathText } from '../files/paths.js';
import { writeWhole } from '../files/whole-file.js';
import { hasModeAndOwner, isImported } from './imported.js';
import { endsInSlash, type Item, joinPath, reasonOf, type Sink, type Tally } from './items.js';

/** A directory that was there before. */
interface Merged {
  readonly parent: number | null;
  /** Its entries that are not known as copies from the source. While there are any, it keeps its attributes. */
  strangers: number;
  /** It is empty, or as an interrupted import leaves it. */
  readonly mayBeUnfinished: boolean;
}

/** Writes items into a volume, and tells the kernel. Nodes are inode numbers. */
export class VolumeSink implements Sink<number> {
  /** The path of the first item, once it has its place. */
  topPath: Buffer = Buffer.from('/');
  private readonly merged = new Map<number, Merged>();

  constructor(
    private readonly files: Files,
    private readonly destination: Buffer,
    private readonly overwrites: boolean,
    private readonly tally: Tally,
  ) {}

  async make(parent: number | null, item: Item): Promise<number> {
    const { fileSystem } = this.files;
    const [folder, name] = parent === null ? this.findPlace(item) : [parent, item.name];
    const existing = name ? fileSystem.lookup(folder, name) : fileSystem.getattr(folder);
    if (existing?.ino === SNAPSHOTS_INO)
      throw new FsError('EEXIST', 'in the root, that name is taken by the snapshots');
    if (!name || (existing && isDirectory(existing) && isDirectory(item))) {
      const found = existing as Attributes;
      if (!this.overwrites) this.merge(parent, found, item);
      return found.ino;
    }
    if (existing && !this.overwrites && (await isImported(this.files, existing, item, () => this.tally.advance(0)))) {
      this.recogniseIn(parent);
      if (isFile(item)) this.tally.advance(Math.min(existing.sizeBytes, existing.usedBytes));
      return existing.ino;
    }
    this.requireReplaceable(existing);
    const node = { mode: item.mode, umask: 0, uid: 0, gid: 0, ...item.owner, rdev: item.rdev, target: item.target };
    if (!isFile(item)) {
      return this.put(folder, name, () => {
        const { ino } = fileSystem.create(folder, name, node);
        if (!isDirectory(item)) this.finish(ino, item);
        return ino;
      });
    }
    const fill = async (ino: number): Promise<void> => {
      for await (const { offset, bytes } of item.content()) {
        await this.write(ino, offset, bytes);
        this.tally.advance(bytes.length);
      }
      fileSystem.setattr(ino, { sizeBytes: item.sizeBytes });
      this.finish(ino, item);
    };
    return writeWhole(this.files, folder, node, fill, (ino) =>
      this.put(folder, name, () => fileSystem.link(ino, folder, name).ino),
    );
  }

  link(parent: number, { name }: Item, original: number): void {
    const { fileSystem, watcher } = this.files;
    if (fileSystem.lookup(parent, name)?.ino === original) {
      this.recogniseIn(parent);
      return;
    }
    this.put(parent, name, () => fileSystem.link(original, parent, name).ino);
    watcher?.inodeChanged(original);
  }

  finish(ino: number, item: Item): void {
    const merged = this.merged.get(ino);
    this.merged.delete(ino);
    if (merged?.strangers === 0) this.recogniseIn(merged.parent);
    if (merged && !(merged.strangers === 0 && merged.mayBeUnfinished)) return;
    const { fileSystem, watcher } = this.files;
    // Such as an ACL that it has inherited.
    for (const name of fileSystem.listxattr(ino)) fileSystem.removexattr(ino, name);
    for (const [name, value] of item.xattrs) {
      try {
        fileSystem.setxattr(ino, name, value, 'any');
      } catch (error) {
        if (!(error instanceof FsError)) throw error;
        this.tally.warn(`An extended attribute was not kept (${reasonOf(error)})`, item.name);
      }
    }
    fileSystem.setattr(ino, { mode: item.mode, ...item.owner, atime: item.atime, mtime: item.mtime });
    if (isDirectory(item)) watcher?.inodeChanged(ino);
  }

  /** A pool that takes nothing would fail every file in turn. */
  private async write(ino: number, offset: number, bytes: Buffer): Promise<void> {
    try {
      await this.files.fileSystem.write(ino, offset, bytes);
    } catch (error) {
      throw error instanceof FsError ? new ScarfsError('failed', `${reasonOf(error)}.`) : error;
    }
  }

  /** One step, so that a crash leaves either what had the name or what is to have it. */
  private put(parent: number, name: Buffer, add: () => number): number {
    const { fileSystem, watcher } = this.files;
    const existing = fileSystem.lookup(parent, name);
    this.requireReplaceable(existing);
    this.files.requireRoom();
    if (existing) {
      fileSystem.unlink(parent, name);
      watcher?.inodeChanged(existing.ino);
    }
    watcher?.entryChanged(parent, name);
    watcher?.inodeChanged(parent);
    return add();
  }

  private requireReplaceable(existing: Attributes | null): void {
    if (existing && isDirectory(existing)) throw new FsError('EISDIR', 'a folder of that name is in the volume');
    if (existing && !this.overwrites)
      throw new FsError('EEXIST', 'it is in the volume already. Pass --overwrite to replace it');
  }

  private merge(parent: number | null, found: Attributes, item: Item): void {
    const { fileSystem } = this.files;
    // Not counting . and ..
    let strangers = -2;
    fileSystem.readdir(found.ino, 0, () => {
      strangers++;
      return true;
    });
    const isAsMade = hasModeAndOwner(found, item) && fileSystem.listxattr(found.ino).length === 0;
    this.merged.set(found.ino, { parent, strangers, mayBeUnfinished: strangers === 0 || isAsMade });
  }

  private recogniseIn(folder: number | null): void {
    const merged = folder === null ? undefined : this.merged.get(folder);
    if (merged) merged.strangers--;
  }

  /** Makes the folders on the way. The name is null if the item is a directory that is there already. */
  private findPlace(item: Item): [parent: number, name: Buffer | null] {
    const { fileSystem } = this.files;
    const names = namesIn(this.destination);
    let ino = ROOT_INO;
    for (const [index, name] of names.entries()) {
      this.topPath = joinPath(this.topPath, name);
      const found = fileSystem.lookup(ino, name);
      if (index === names.length - 1 && !endsInSlash(this.destination) && !(found && isDirectory(found)))
        return [ino, name];
      if (found && !isDirectory(found)) throw new FsError('ENOTDIR', `${pathText(name)} is no folder`);
      const [parent, { uid, gid }] = [ino, fileSystem.getattr(ino)];
      const folder = { mode: constants.S_IFDIR | 0o755, umask: 0, uid, gid };
      ino = found?.ino ?? this.put(parent, name, () => fileSystem.create(parent, name, folder).ino);
    }
    this.files.nodes.live(ino);
    if (isDirectory(item)) return [ino, null];
    this.topPath = joinPath(this.topPath, item.name);
    return [ino, item.name];
  }
}
