import { readlink } from 'node:fs/promises';
import { dirname, isAbsolute, join } from 'node:path';
import { realWorld, within } from '../../world.js';

const MAX_SYMLINKS = 40;
const HUNG_DISK_MS = 5000;

export function isInside(path: string, folder: string): boolean {
  return path === folder || path.startsWith(folder.endsWith('/') ? folder : `${folder}/`);
}

/** Resolving a path drops the slash with which its argument asked for a folder. This puts it back. */
export function withFolderSlash(path: Buffer, argument: string): Buffer {
  return /\/\.?$/.test(argument) && path.length > 1 ? Buffer.concat([path, Buffer.from('/')]) : path;
}

/**
 * The absolute path with its symlinks followed. Unlike `realpath` it takes what does not exist and a
 * dead mount point, and it follows no symlink below `stopAt`.
 */
export async function resolveLinks(path: string, stopAt?: string): Promise<string> {
  const rest = (isAbsolute(path) ? path : `${process.cwd()}/${path}`).split('/');
  let resolved = '/';
  let followed = 0;
  for (let name = rest.shift(); name !== undefined; name = rest.shift()) {
    const next = name === '..' ? dirname(resolved) : join(resolved, name);
    const opaque = followed >= MAX_SYMLINKS || (stopAt !== undefined && isInside(next, stopAt));
    const target = opaque ? null : await readlink(next).catch(() => null);
    if (target === null) {
      resolved = next;
      continue;
    }
    followed++;
    rest.unshift(...target.split('/'));
    if (isAbsolute(target)) resolved = '/';
  }
  return resolved;
}

/** For the path of a store, whose disk may hang: it is then taken as it stands. */
export async function resolveLinksInTime(path: string, stopAt?: string): Promise<string> {
  const resolving = resolveLinks(path, stopAt);
  return (await within(realWorld, HUNG_DISK_MS, resolving)) ? resolving : path;
}
