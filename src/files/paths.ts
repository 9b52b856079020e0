import { isUtf8 } from 'node:buffer';
import { type Attributes, type FileSystem, FsError, ROOT_INO } from '../../mount/filesystem.js';
import type { Inode } from '../keylist/inodes.js';
import type { Nodes } from './nodes.js';
import { epochOf, inEpoch, isDirectory, isLinkToSnapshot, isSymlink } from './nodes.js';

const SLASH = Buffer.from('/');
const PAGE_ENTRIES = 256;

/** The names in a path, with `.` and `..` worked out. */
export function namesIn(path: VolumePath): Buffer[] {
  const names: string[] = [];
  for (const name of Buffer.from(path).toString('latin1').split('/')) {
    if (name === '..') names.pop();
    else if (name !== '' && name !== '.') names.push(name);
  }
  return names.map((name) => Buffer.from(name, 'latin1'));
}

/** Bytes that are not UTF-8 appear as `\xNN`. */
export function pathText(path: VolumePath): string {
  const bytes = typeof path === 'string' ? Buffer.from(path) : path;
  if (isUtf8(bytes)) return bytes.toString();
  let text = '';
  for (let at = 0; at < bytes.length; ) {
    const length = [1, 2, 3, 4].find((count) => isUtf8(bytes.subarray(at, at + count)));
    text += length ? bytes.toString('utf8', at, at + length) : `\\x${bytes.toString('hex', at, at + 1)}`;
    at += length ?? 1;
  }
  return text;
}

/** Follows no symlink but `.snapshots/latest`. */
export function resolvePath(fileSystem: FileSystem, path: VolumePath): Attributes {
  let found = fileSystem.getattr(ROOT_INO);
  for (const name of namesIn(path)) {
    if (isSymlink(found)) {
      const target = pathText(fileSystem.readlink(found.ino));
      throw new FsError(
        'ENOTDIR',
        `There is no ${pathText(path)} in the volume: a link to ${target} on its way is not followed.`,
      );
    }
    const next = isDirectory(found) ? fileSystem.lookup(found.ino, name) : null;
    if (!next)
      throw new FsError(isDirectory(found) ? 'ENOENT' : 'ENOTDIR', `There is no ${pathText(path)} in the volume.`);
    found = isLinkToSnapshot(next.ino) ? fileSystem.getattr(inEpoch(ROOT_INO, epochOf(next.ino))) : next;
  }
  return found;
}

/** Null if there is no such path. */
export function findPath(
  { fileSystem, nodes }: { fileSystem: FileSystem; nodes: Nodes },
  path: VolumePath,
): Inode | null {
  try {
    return nodes.get(resolvePath(fileSystem, path).ino);
  } catch (error) {
    if (error instanceof FsError && (error.code === 'ENOENT' || error.code === 'ENOTDIR')) return null;
    throw error;
  }
}

export interface Visit {
  readonly path: Buffer;
  readonly attributes: Attributes;
}

/** A node and all below it, parents first. The tree may change while it is walked. */
export function* walk(fileSystem: FileSystem, attributes: Attributes, path: Buffer): Generator<Visit> {
  yield { path, attributes };
  if (!isDirectory(attributes)) return;
  // Cookie 2 follows `.` and `..`.
  for (let cookie = 2, more = true; more; ) {
    const page: Visit[] = [];
    try {
      fileSystem.readdir(attributes.ino, cookie, (name, child, next) => {
        if (page.length === PAGE_ENTRIES) return false;
        page.push({ path: Buffer.concat(path.length > 0 ? [path, SLASH, name] : [name]), attributes: child });
        cookie = next;
        return true;
      });
    } catch (error) {
      if (!(error instanceof FsError && error.code === 'ENOENT')) throw error;
    }
    more = page.length === PAGE_ENTRIES;
    for (const child of page) yield* walk(fileSystem, child.attributes, child.path);
  }
}

/** A path from the root of the volume. A string stands for its UTF-8 bytes. */
export type VolumePath = string | Buffer;
