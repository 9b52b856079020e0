/** On a follower a file may change between two reads. Whoever copies it must not give parts of two versions as one. */

import { type Attributes, FsError } from '../../../mount/filesystem.js';
import type { Inode } from '../../keylist/inodes.js';
import type { Files } from '../files.js';
import { isDirectory } from '../nodes.js';
import { namesIn } from '../paths.js';

/** How often a file that keeps changing is begun anew. */
export const READ_ATTEMPTS = 3;

export class FileChanged extends FsError {
  constructor() {
    super('ESTALE', 'The writer changed it while it was read. Try again, or read it from a snapshot.');
  }
}

/** `seen` must be a copy of the file's attributes. */
export function hasChanged({ nodes, storage }: Files, seen: Attributes): boolean {
  if (storage.context.role !== 'reader') return false;
  const now = nodes.find(seen.ino);
  return now?.sizeBytes !== seen.sizeBytes || now.mtime.s !== seen.mtime.s || now.mtime.ns !== seen.mtime.ns;
}

export async function readUnchanged(files: Files, seen: Attributes, offset: number, into: Buffer): Promise<void> {
  try {
    await files.fileSystem.read(seen.ino, offset, into);
  } catch (error) {
    if (!hasChanged(files, seen)) throw error;
  }
  if (hasChanged(files, seen)) throw new FileChanged();
}

/** The node that a walk has met at this path below `top` or, if that has gone since, the file that took its place. */
export function nodeAt({ nodes, tree }: Files, top: Attributes, path: Buffer, ino: number): Inode | null {
  const met = nodes.find(ino);
  if (met && met.nlink > 0) return met;
  let node = path.length > 0 ? nodes.find(top.ino) : null;
  for (const name of namesIn(path)) node = node && isDirectory(node) ? tree.lookup(node.ino, name) : null;
  return node && !isDirectory(node) ? node : null;
}
