/** How an import knows what an earlier one has copied. */
import type { Attributes } from '../../mount/filesystem.js';
import type { Files } from '../files/files.js';
import { isFile, isSymlink } from '../files/nodes.js';
import type { Item } from './items.js';
import { bytesOf } from './resuming.js';

export function hasModeAndOwner(found: Attributes, { mode, owner }: Item): boolean {
  return found.mode === mode && (!owner || (found.uid === owner.uid && found.gid === owner.gid));
}

async function hasContent({ fileSystem }: Files, ino: number, item: Item, step: () => void): Promise<boolean> {
  fileSystem.open(ino, false);
  try {
    let offset = 0;
    for await (const bytes of bytesOf(item)) {
      const held = Buffer.alloc(bytes.length);
      if ((await fileSystem.read(ino, offset, held)) < held.length || !held.equals(bytes)) return false;
      offset += bytes.length;
      step();
    }
    return true;
  } finally {
    fileSystem.release(ino);
  }
}

/** For anything but a directory. Size and time are no proof, and the source may be deleted on the strength of this. */
export async function isImported(files: Files, found: Attributes, item: Item, step: () => void): Promise<boolean> {
  if (!hasModeAndOwner(found, item) || found.mtime.s !== item.mtime.s || found.mtime.ns !== item.mtime.ns) return false;
  if (isSymlink(item)) return item.target.equals(files.nodes.get(found.ino).body as Buffer);
  if (!isFile(item)) return found.rdev === item.rdev;
  return found.sizeBytes === item.sizeBytes && hasContent(files, found.ino, item, step);
}
