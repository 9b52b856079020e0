import { constants } from 'node:fs';
import type { MountOptions } from '../driver.js';
import {
  type AttributeChanges,
  type Attributes,
  type Eventually,
  type FileSystem,
  FsError,
  ROOT_INO,
} from '../filesystem.js';
import { mustSync } from '../flags.js';
import { type Paths, toBytes, toText } from './paths.js';
import { timeChanges, toMs } from './times.js';

/** A count of bytes, the values to answer with, or nothing. */
export type Answer = number | unknown[] | undefined;
export type Operation = (...args: never[]) => Eventually<Answer>;

const WORD = 2 ** 32;
const UNCHANGED_ID = WORD - 1;
const ACCESS_MODE = 3;
const [XATTR_CREATE, XATTR_REPLACE] = process.platform === 'darwin' ? [2, 4] : [1, 2];

/** By fuse-native's names, and with its arguments less the callback. */
export function operationsOn(fileSystem: FileSystem, paths: Paths): Record<string, Operation> {
  function createNode(path: string, mode: number, more: { rdev?: number; target?: Buffer } = {}): number {
    // The kernel has applied the umask. The caller is not passed on, but only the mount's owner can write.
    const owner = { uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0 };
    return fileSystem.create(...paths.entry(path), { mode, umask: 0, ...owner, ...more }).ino;
  }

  function change(ino: number, changes: AttributeChanges): undefined {
    fileSystem.setattr(ino, changes);
  }

  return {
    getattr: (path: string) => {
      const stat = (): [ReturnType<typeof toStat>] => [toStat(paths.find(path))];
      return fileSystem.freshen?.()?.then(stat) ?? stat();
    },
    chmod: (path: string, mode: number) => change(paths.ino(path), { mode: mode & 0o7777 }),
    chown: (path: string, uid: number, gid: number) =>
      change(paths.ino(path), { ...(uid !== UNCHANGED_ID && { uid }), ...(gid !== UNCHANGED_ID && { gid }) }),
    utimens: (path: string, atimeMs: number, mtimeMs: number) => change(paths.ino(path), timeChanges(atimeMs, mtimeMs)),
    truncate: (path: string, sizeBytes: number) => change(paths.ino(path), { sizeBytes }),
    ftruncate: (_path: string, handle: number, sizeBytes: number) => change(paths.opened(handle), { sizeBytes }),
    readlink: (path: string) => [toText(fileSystem.readlink(paths.ino(path)))],
    statfs: () => [toStatfs(fileSystem)],

    mknod: (path: string, mode: number, rdev: number) => void createNode(path, mode, { rdev }),
    mkdir: (path: string, mode: number) => void createNode(path, constants.S_IFDIR | mode),
    symlink: (target: string, path: string) =>
      void createNode(path, constants.S_IFLNK | 0o777, { target: toBytes(target) }),
    link: (from: string, to: string) => void fileSystem.link(paths.ino(from), ...paths.entry(to)),
    unlink: (path: string) => void paths.unlink(path),
    rmdir: (path: string) => void fileSystem.rmdir(...paths.entry(path)),
    rename: (from: string, to: string) => void paths.rename(from, to),
    readdir(path: string) {
      const names: string[] = [];
      const stats: object[] = [];
      fileSystem.readdir(paths.ino(path), 0, (name, { ino, mode }) => {
        names.push(toText(name));
        stats.push({ ino, mode });
        return true;
      });
      return [names, stats];
    },

    create: (path: string, mode: number) => [paths.open(createNode(path, constants.S_IFREG | mode), true)],
    open: (path: string, flags: number) => [paths.open(paths.ino(path), (flags & ACCESS_MODE) !== constants.O_RDONLY)],
    release: (_path: string, handle: number) => void paths.release(handle),
    read: (_path: string, handle: number, into: Buffer, _length: number, offset: number) =>
      fileSystem.read(paths.opened(handle), offset, into),
    async write(_path: string, handle: number, data: Buffer, length: number, offset: number) {
      await fileSystem.write(paths.opened(handle), offset, data);
      return length;
    },
    fsync: async (_path: string, _dataOnly: number, handle: number) =>
      void (await fileSystem.fsync(paths.opened(handle))),
    fsyncdir: async (path: string) => void (await fileSystem.fsync(paths.ino(path))),

    getxattr(path: string, name: string, into: Buffer) {
      const value = fileSystem.getxattr(paths.ino(path), toBytes(name));
      if (value === null) throw new FsError('ENODATA');
      return deliver(value, into);
    },
    listxattr(path: string, into: Buffer) {
      const names = fileSystem.listxattr(paths.ino(path));
      return deliver(Buffer.concat(names.flatMap((name) => [name, Buffer.of(0)])), into);
    },
    setxattr(path: string, name: string, value: Buffer, position: number, flags: number): undefined {
      if (position !== 0) throw new FsError('ENOTSUP');
      const mode = flags & XATTR_CREATE ? 'create' : flags & XATTR_REPLACE ? 'replace' : 'any';
      fileSystem.setxattr(paths.ino(path), toBytes(name), value, mode);
    },
    removexattr: (path: string, name: string) => void fileSystem.removexattr(paths.ino(path), toBytes(name)),
  };
}

const NAME_CHANGES = ['create', 'mknod', 'mkdir', 'symlink', 'link', 'unlink', 'rmdir', 'rename'];
const NODE_CHANGES = ['chmod', 'chown', 'utimens', 'truncate', 'ftruncate', 'setxattr', 'removexattr'];

/** Adds a sync after the changes for which the mount's flags ask for one. */
export function withSyncs(
  operations: Record<string, Operation>,
  fileSystem: FileSystem,
  options: MountOptions,
): Record<string, Operation> {
  const synced = { ...operations };
  for (const [name, operation] of Object.entries(operations)) {
    const change = NAME_CHANGES.includes(name) ? 'name' : NODE_CHANGES.includes(name) ? 'node' : null;
    if (change === null || !mustSync(options, change)) continue;
    synced[name] = async (...args) => {
      const answer = await operation(...args);
      await fileSystem.fsync(ROOT_INO);
      return answer;
    };
  }
  return synced;
}

/** A caller that offers no room asks for the length. */
function deliver(value: Buffer, into: Buffer): number {
  if (into.length > 0 && value.length > into.length) throw new FsError('ERANGE');
  value.copy(into);
  return value.length;
}

function toStat(attributes: Attributes): object {
  const { ino, mode, uid, gid, rdev } = attributes;
  if (ino >= WORD) throw new FsError('EOVERFLOW');
  return {
    ino,
    mode,
    uid,
    gid,
    rdev,
    // The library turns 0 into 1, and then keeps the low 32 bits.
    nlink: attributes.nlink || WORD,
    size: attributes.sizeBytes,
    blksize: 128 << 10,
    blocks: Math.ceil(attributes.usedBytes / 512),
    atime: toMs(attributes.atime),
    mtime: toMs(attributes.mtime),
    ctime: toMs(attributes.ctime),
  };
}

/** Counts have 32 bits, so a large pool gets large blocks. */
function toStatfs(fileSystem: FileSystem): object {
  const { totalBytes, freeBytes, files } = fileSystem.statfs();
  let blockBytes = 4096;
  while (totalBytes / blockBytes >= WORD) blockBytes *= 2;
  const free = Math.floor(freeBytes / blockBytes);
  return {
    bsize: blockBytes,
    frsize: blockBytes,
    blocks: Math.floor(totalBytes / blockBytes),
    bfree: free,
    bavail: free,
    files: WORD - 1,
    ffree: WORD - 1 - files,
    favail: WORD - 1 - files,
    namemax: 255,
  };
}
