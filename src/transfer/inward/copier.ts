import { constants } from 'node:fs';
import { FsError } from '../../../mount/filesystem.js';
import { ScarfsError } from '../../errors.js';
import type { Files } from '../../files/files.js';
import { isDirectory, isFile, SNAPSHOTS_INO } from '../../files/nodes.js';
import { pathText } from '../../files/paths.js';
import { writeWhole } from '../../files/whole-file.js';
import type { Inode } from '../../keylist/inodes.js';
import { type Item, reasonOf, type Tally } from '../items.js';
import type { LocalItem } from '../local-source.js';
import { hasAttributes, hasContent, hasSizeAndTime, isUnchanged, stamp } from './likeness.js';

/** Throws unless what has a name, if anything, may make way. */
type Guard = (existing: Inode | null) => void;

/** Makes and renews the copies of local files in a volume, for `import` and `backup`, and tells the kernel. */
export class Copier {
  bytesRead = 0;
  bytesAdded = 0;
  /** Whether the change that is being made is its own. */
  isActing = false;
  /** Copies with several names that stand for a local file already, and so can stand for no other. */
  private readonly taken = new Set<number>();

  constructor(
    readonly files: Files,
    private readonly tally: Tally,
    /** Files that are known to have lost bytes. They are stored again. */
    private readonly damaged: ReadonlySet<number>,
  ) {}

  find(folder: number, name: Buffer): Inode | null {
    return this.files.tree.lookup(folder, name);
  }

  /** The same, for a name that is to be written. */
  findWritable(folder: number, name: Buffer): Inode | null {
    const found = this.find(folder, name);
    if (found?.ino === SNAPSHOTS_INO) throw new FsError('EEXIST', 'in the root, that name is taken by the snapshots');
    return found;
  }

  /** Whether a copy that is no directory can be left as it is. Reads nothing. */
  keeps(found: Inode, item: LocalItem): boolean {
    if (!this.isUsable(found) || !isUnchanged(found, item)) return false;
    this.take(found, item);
    return true;
  }

  /** The same, for a file with one name whose stamp is known to fit. */
  passes(ino: number, usedBytes: number): boolean {
    if (this.damaged.has(ino)) return false;
    this.tally.advance(usedBytes);
    return true;
  }

  /**
   * For a file whose stamp does not fit, though its size and mtime do: it was put there in another way, has been moved,
   * or has new attributes. Comparing costs no room, as storing it again would. Null if it has to be stored.
   */
  async reuse(found: Inode, item: LocalItem): Promise<'unchanged' | 'changed' | null> {
    const [{ ino, ctime }, isAlike] = [found, hasAttributes(found, item)];
    // Its other names may lie outside the copy, and must keep their attributes.
    if (!this.isUsable(found) || !hasSizeAndTime(found, item) || (found.nlink > 1 && !isAlike)) return null;
    const step = (bytes: number): void => {
      this.bytesRead += bytes;
      this.tally.advance(0);
    };
    const isSame = await hasContent(this.files, ino, item, step).catch((error: unknown) => {
      if (!(error instanceof FsError)) throw error;
      return false;
    });
    // A program may have changed it through the mount meanwhile.
    if (!isSame || this.files.nodes.keyList.inodes.get(ino)?.ctime !== ctime) return null;
    if (!isAlike) this.setAttributes(ino, item);
    stamp(this.files, ino, item);
    this.files.watcher?.inodeChanged(ino);
    this.take(found, item);
    return isAlike ? 'unchanged' : 'changed';
  }

  /** Replaces what has the name, unless that is a directory. A directory gets its attributes later. `beforePut` is awaited once a file has been read. */
  async store(
    folder: number,
    name: Buffer,
    item: LocalItem,
    guard?: Guard,
    beforePut?: () => Promise<void> | undefined,
  ): Promise<number> {
    const { fileSystem } = this.files;
    const { mode, owner, rdev, target } = item;
    const node = { mode, umask: 0, uid: owner?.uid ?? 0, gid: owner?.gid ?? 0, rdev, target };
    if (!isFile(item)) {
      const ino = this.put(folder, name, guard, () => fileSystem.create(folder, name, node).ino);
      if (!isDirectory(item)) this.setAttributes(ino, item);
      if (item.linkId > 0) this.taken.add(ino);
      return ino;
    }
    const fill = async (ino: number): Promise<void> => {
      let end = 0;
      for await (const { offset, bytes } of item.content()) {
        await this.write(ino, offset, bytes);
        end = offset + bytes.length;
        this.bytesRead += bytes.length;
        this.bytesAdded += bytes.length;
        this.tally.advance(bytes.length);
      }
      if (end < item.sizeBytes) fileSystem.setattr(ino, { sizeBytes: item.sizeBytes });
      this.setAttributes(ino, item);
      await beforePut?.();
    };
    return writeWhole(this.files, folder, node, fill, (ino) => {
      this.put(folder, name, guard, () => fileSystem.link(ino, folder, name).ino);
      stamp(this.files, ino, item);
      if (item.linkId > 0) this.taken.add(ino);
      return ino;
    });
  }

  link(folder: number, item: LocalItem, original: number, guard?: Guard): void {
    const { fileSystem, nodes, watcher } = this.files;
    const wasStamped = isUnchanged(nodes.get(original), item);
    this.put(folder, item.name, guard, () => fileSystem.link(original, folder, item.name).ino);
    if (wasStamped) stamp(this.files, original, item);
    watcher?.inodeChanged(original);
  }

  /** The folder of this name, made with its parent's owner if there is none. */
  folderIn(parent: number, name: Buffer): number {
    const { fileSystem } = this.files;
    const found = this.find(parent, name);
    if (found && !isDirectory(found)) throw new FsError('ENOTDIR', `${pathText(name)} is no folder`);
    const { uid, gid } = fileSystem.getattr(parent);
    const folder = { mode: constants.S_IFDIR | 0o755, umask: 0, uid, gid };
    return found?.ino ?? this.put(parent, name, undefined, () => fileSystem.create(parent, name, folder).ino);
  }

  /** A folder must be empty. */
  remove(folder: number, name: Buffer, found: Inode): void {
    const { fileSystem, watcher } = this.files;
    this.act(() => (isDirectory(found) ? fileSystem.rmdir(folder, name) : fileSystem.unlink(folder, name)));
    watcher?.inodeChanged(found.ino);
    watcher?.entryChanged(folder, name);
    watcher?.inodeChanged(folder);
  }

  /** Leaves alone one that has them, since each change is a row that a snapshot keeps. */
  finishFolder(ino: number, item: Item): void {
    if (hasAttributes(this.files.nodes.get(ino), item)) return;
    this.setAttributes(ino, item);
    this.files.watcher?.inodeChanged(ino);
  }

  private isUsable({ ino }: Inode): boolean {
    return !this.taken.has(ino) && !this.damaged.has(ino);
  }

  private take(found: Inode, item: Item): void {
    if (found.nlink > 1 || item.linkId > 0) this.taken.add(found.ino);
    if (isFile(item)) this.tally.advance(Math.min(found.sizeBytes, found.usedBytes));
  }

  private act<Result>(change: () => Result): Result {
    this.isActing = true;
    try {
      return change();
    } finally {
      this.isActing = false;
    }
  }

  private setAttributes(ino: number, item: Item): void {
    this.act(() => this.writeAttributes(ino, item));
  }

  private writeAttributes(ino: number, item: Item): void {
    const { fileSystem } = this.files;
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
    const { mode, owner, atime, mtime } = item;
    fileSystem.setattr(ino, { mode, uid: owner?.uid, gid: owner?.gid, atime, mtime });
  }

  /** A pool that takes nothing would fail every file in turn. */
  private async write(ino: number, offset: number, bytes: Buffer): Promise<void> {
    try {
      await this.files.fileSystem.write(ino, offset, bytes);
    } catch (error) {
      throw error instanceof FsError ? new ScarfsError('failed', `${reasonOf(error)}.`, { cause: error }) : error;
    }
  }

  /** One step, so that a crash leaves either what had the name or what is to have it. */
  private put(parent: number, name: Buffer, guard: Guard | undefined, add: () => number): number {
    const { watcher } = this.files;
    const existing = this.find(parent, name);
    guard?.(existing);
    requireNoFolder(existing);
    this.files.requireRoom();
    if (existing) this.remove(parent, name, existing);
    watcher?.entryChanged(parent, name);
    watcher?.inodeChanged(parent);
    return this.act(add);
  }
}

export function requireNoFolder(existing: Inode | null): void {
  if (existing && isDirectory(existing)) throw new FsError('EISDIR', 'a folder of that name is in the volume');
}
