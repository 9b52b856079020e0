import {
  type AttributeChanges,
  type Errno,
  type FileSystem,
  FsError,
  type Usage,
  type Watcher,
} from '../../mount/filesystem.js';
import { type ErrorKind, ScarfsError } from '../errors.js';
import type { Inode } from '../keylist/inodes.js';
import type { World } from '../world.js';
import { isFile, isSymlink, Nodes, SNAPSHOTS_INO } from './nodes.js';
import { Reading, ReadPattern } from './reading.js';
import type { Storage } from './storage.js';
import { Tree } from './tree.js';
import { Writing } from './writing.js';
import {
  CAPABILITIES,
  getXattr,
  readXattr,
  removeXattr,
  setPermissions,
  setXattr,
  storeXattr,
  xattrsOf,
} from './xattrs.js';

const ERRNO: Partial<Record<ErrorKind, Errno>> = { full: 'ENOSPC', 'not-writer': 'EROFS' };

/** The files of an open volume, and the `FileSystem` that drivers see of them. */
export class Files {
  readonly nodes: Nodes;
  readonly tree: Tree;
  readonly writing: Writing;
  readonly fileSystem: FileSystem;
  watcher: Watcher | null = null;
  private readonly reading: Reading;
  private readonly opened: Map<number, { handles: number; pattern: ReadPattern }>;
  private readonly held: Set<number>;
  private lastLogged = '';

  /** With `original` it is another way to the same files, and shares their state. */
  constructor(
    readonly storage: Storage,
    original?: Files,
  ) {
    const { keyList, world } = storage.context;
    [this.opened, this.held] = [original?.opened ?? new Map(), original?.held ?? new Set()];
    this.nodes = original?.nodes ?? new Nodes(keyList, world);
    this.tree = original?.tree ?? new Tree(this.nodes, world, (inode) => this.purge(inode));
    this.writing = original?.writing ?? new Writing(storage, this.nodes);
    this.reading = new Reading(storage, this.nodes, this.writing);
    this.fileSystem = this.withErrno(this.operations());
  }

  get world(): World {
    return this.storage.context.world;
  }

  /** The same files, for reads that are to move nothing. */
  unmarked(): Files {
    return new Files({ ...this.storage, reader: this.storage.reader.unmarked() }, this);
  }

  /** Throws unless a name could be added now. For a change in several steps that must not stop half way. */
  requireRoom(): void {
    this.storage.admission.requireRowRoom();
  }

  /** Starts to fetch the first bytes of a file that is about to be read. */
  fetchAhead(ino: number, sizeBytes: number): void {
    this.reading.fetchAhead(ino, sizeBytes);
  }

  isOpen(ino: number): boolean {
    return this.opened.has(ino);
  }

  /** Nodes that were in use without a name when the volume, or a snapshot, last saw them. */
  purgeOrphans(): void {
    for (const { ino } of this.nodes.keyList.inodes.orphans()) this.purge(this.nodes.live(ino));
  }

  private operations(): FileSystem {
    const { nodes, tree, writing, reading, storage } = this;
    /** Removing things needs no room, so that a full home can be emptied. */
    const changing = <T>(target: T, adds: boolean): T => {
      storage.context.requireWriter();
      if (adds) storage.admission.requireRowRoom();
      else storage.durability.relieveHome(false);
      return target;
    };
    const edit = (ino: number, adds: boolean, change: (inode: Inode) => void): void => {
      const inode = changing(nodes, adds).live(ino);
      change(inode);
      nodes.save(inode, 'attributes');
    };
    return {
      lookup: (parent, name) => tree.lookup(parent, name),
      getattr: (ino) => nodes.get(ino),
      setattr: (ino, changes) => this.setattr(changing(nodes, false).live(ino), changes),
      dropPrivileges: (ino, bits) => {
        const inode = nodes.live(ino);
        if (bits === 0 && !getXattr(inode, CAPABILITIES)) return;
        edit(ino, false, () => {
          inode.mode &= ~bits;
          storeXattr(inode, CAPABILITIES, null);
        });
      },
      readlink: (ino) => {
        const inode = nodes.get(ino);
        if (!isSymlink(inode)) throw new FsError('EINVAL');
        return inode.body as Buffer;
      },
      create: (parent, name, node) => changing(tree, true).create(parent, name, node),
      createUnnamed: (parent, node) => changing(tree, true).createUnnamed(parent, node),
      link: (ino, parent, name) => changing(tree, true).link(ino, parent, name),
      unlink: (parent, name, removal) => changing(tree, false).remove(parent, name, 'other', removal),
      rmdir: (parent, name, removal) => changing(tree, false).remove(parent, name, 'directory', removal),
      rename: (parent, name, newParent, newName, mode, move) =>
        changing(tree, false).rename(parent, name, newParent, newName, mode, move),
      readdir: (ino, cookie, sink) => tree.readdir(ino, cookie, sink),
      newestCookie: (ino) => tree.newestCookie(ino),
      hold: (ino) => void this.held.add(ino),
      letGo: (ino) => this.letGo(ino),
      open: (ino, writable) => this.open(writable ? changing(nodes, false).live(ino) : nodes.get(ino)),
      release: (ino) => this.release(ino),
      read: (ino, offset, into) => reading.read(ino, offset, into, this.opened.get(ino)?.pattern),
      write: (ino, offset, data) => writing.write(ino, offset, data),
      fsync: () => storage.fsync(),
      fallocate: (ino, offset, length, action, keepSize) => writing.fallocate(ino, offset, length, action, keepSize),
      seek: (ino, offset, to) => reading.seek(ino, offset, to),
      copyRange: (from, fromOffset, to, toOffset, length) =>
        changing(writing, true).copyRange(from, fromOffset, to, toOffset, length),
      getxattr: (ino, name) => readXattr(nodes.get(ino), name),
      listxattr: (ino) => xattrsOf(nodes.get(ino)).map(([name]) => name),
      setxattr: (ino, name, value, mode) => edit(ino, true, (inode) => setXattr(inode, name, value, mode)),
      removexattr: (ino, name) => edit(ino, false, (inode) => removeXattr(inode, name)),
      freshen: () => storage.follower.freshen(),
      statfs: () => this.usage(),
      watch: (watcher) => {
        this.watcher = watcher;
      },
    };
  }

  /** The one place where the volume's errors become errno. */
  private withErrno(operations: FileSystem): FileSystem {
    const refuse = (error: unknown): never => {
      if (!(error instanceof ScarfsError)) throw error;
      if (error.message !== this.lastLogged) this.storage.context.log(error.message);
      this.lastLogged = error.message;
      throw new FsError(ERRNO[error.kind] ?? 'EIO', error.message);
    };
    const wrap =
      (operation: (...parameters: unknown[]) => unknown) =>
      (...parameters: unknown[]): unknown => {
        try {
          const result = operation(...parameters);
          return result instanceof Promise ? result.catch(refuse) : result;
        } catch (error) {
          return refuse(error);
        }
      };
    return Object.fromEntries(
      Object.entries(operations).map(([name, one]) => [name, wrap(one)]),
    ) as unknown as FileSystem;
  }

  private setattr(inode: Inode, { mode, uid, gid, sizeBytes, atime, mtime }: AttributeChanges): Inode {
    if (sizeBytes !== undefined) this.writing.truncate(inode, sizeBytes);
    if (mode !== undefined) setPermissions(inode, mode);
    inode.uid = uid ?? inode.uid;
    inode.gid = gid ?? inode.gid;
    this.nodes.save(inode, sizeBytes === undefined ? 'attributes' : 'content');
    if (atime) inode.atime = atime === 'now' ? inode.ctime : storable(atime);
    if (mtime) inode.mtime = mtime === 'now' ? inode.ctime : storable(mtime);
    return inode;
  }

  private open({ ino }: Inode): void {
    if (this.nodes.isGone(ino)) throw new FsError('ENOENT');
    const opened = this.opened.get(ino);
    if (opened) opened.handles++;
    else this.opened.set(ino, { handles: 1, pattern: new ReadPattern() });
  }

  private release(ino: number): void {
    const opened = this.opened.get(ino);
    if (!opened || --opened.handles > 0) return;
    this.opened.delete(ino);
    if (!this.purgeIfNameless(ino)) this.writing.close(ino);
  }

  private letGo(ino: number): void {
    if (this.held.delete(ino)) this.purgeIfNameless(ino);
  }

  /** True if it has no name, and so is gone or soon will be. */
  private purgeIfNameless(ino: number): boolean {
    const inode = ino < SNAPSHOTS_INO ? this.nodes.keyList.inodes.get(ino) : undefined;
    if (inode?.nlink !== 0 || this.storage.context.role !== 'writer') return false;
    this.purge(inode);
    return true;
  }

  private purge(inode: Inode): void {
    if (this.isOpen(inode.ino) || this.held.has(inode.ino)) return;
    if (isFile(inode)) this.writing.cutOff(inode, 0);
    this.nodes.remove(inode);
  }

  private usage(): Usage {
    const { admission, context } = this.storage;
    const totalBytes = admission.totalBytes();
    return {
      totalBytes,
      freeBytes: Math.min(totalBytes, admission.offeredBytes()),
      files: context.keyList.counters.files + 1,
    };
  }
}

/** Rows hold safe integers only. */
function storable({ s, ns }: { s: number; ns: number }): { s: number; ns: number } {
  return {
    s: Math.max(-Number.MAX_SAFE_INTEGER, Math.min(Number.MAX_SAFE_INTEGER, Math.floor(s))),
    ns: Math.floor(ns),
  };
}
