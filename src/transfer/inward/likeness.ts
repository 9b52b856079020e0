/** How a copy in the volume is known to be what a local file is now. */
import { hash } from 'node:crypto';
import type { Attributes, Time } from '../../../mount/filesystem.js';
import type { Files } from '../../files/files.js';
import { isDirectory, isFile, isSymlink } from '../../files/nodes.js';
import { xattrsOf } from '../../files/xattrs.js';
import type { Inode } from '../../keylist/inodes.js';
import type { Item } from '../items.js';
import type { LocalItem } from '../local-source.js';
import { isSameTime } from '../local-stats.js';
import { bytesOf } from '../resuming.js';

/** How long a file system's clock may stand still: for a tick of the kernel or, if it keeps whole seconds, for two. */
const [FINE_TICK_MS, COARSE_TICK_MS] = [20, 2000];

/**
 * Stands for one state of a local file, and for the ctime of its copy. No program can set a ctime, so an edit that hides behind the
 * old size and mtime shows in it. The device is left out, since its number may change at each boot.
 */
export function stampOf(copied: Time, { stats }: LocalItem): number {
  const { ino, sizeBytes, mode, uid, gid, mtime, ctime } = stats;
  const facts = `${ino} ${sizeBytes} ${mode} ${uid} ${gid} ${mtime.s} ${mtime.ns} ${ctime.s} ${ctime.ns}`;
  return 1 + Number.parseInt(hash('sha256', `${facts} ${copied.s} ${copied.ns}`).slice(0, 12), 16);
}

/** To come after every other change of the copy. A file that could be written again within the same tick gets no stamp. */
export function stamp({ nodes }: Files, ino: number, item: LocalItem): void {
  const { s, ns } = item.stats.ctime;
  const isSettled = Math.abs(item.seenMs - s * 1000 - ns / 1e6) > (ns === 0 ? COARSE_TICK_MS : FINE_TICK_MS);
  const inode = nodes.live(ino);
  const wanted = isSettled ? stampOf(inode.ctime, item) : 0;
  if (!isFile(inode) || inode.parent === wanted || nodes.isGone(ino)) return;
  inode.parent = wanted;
  nodes.keyList.inodes.save(inode);
}

/** Reads nothing. False for a regular file says only that it may have changed. */
export function isUnchanged(found: Inode, item: LocalItem): boolean {
  if (isFile(item)) return isFile(found) && found.parent !== 0 && found.parent === stampOf(found.ctime, item);
  if (!hasAttributes(found, item)) return false;
  return isSymlink(item) ? item.target.equals(found.body as Buffer) : isDirectory(item) || found.rdev === item.rdev;
}

export function hasModeAndOwner(found: Attributes, { mode, owner }: Item): boolean {
  return found.mode === mode && (!owner || (found.uid === owner.uid && found.gid === owner.gid));
}

/** All but the atime, which reading changes. */
export function hasAttributes(found: Inode, item: Item): boolean {
  if (!hasModeAndOwner(found, item) || !isSameTime(found.mtime, item.mtime)) return false;
  const held = xattrsOf(found);
  return (
    held.length === item.xattrs.length &&
    item.xattrs.every(([name, value]) => held.some((pair) => pair[0].equals(name) && pair[1].equals(value)))
  );
}

export function hasSizeAndTime(found: Attributes, item: Item): boolean {
  return isFile(found) && isFile(item) && found.sizeBytes === item.sizeBytes && isSameTime(found.mtime, item.mtime);
}

/** For a file of the item's size. `step` is told of the bytes that are compared. */
export async function hasContent(
  { fileSystem }: Files,
  ino: number,
  item: Item,
  step: (bytes: number) => void,
): Promise<boolean> {
  fileSystem.open(ino, false);
  try {
    let offset = 0;
    for await (const bytes of bytesOf(item)) {
      const held = Buffer.alloc(bytes.length);
      if ((await fileSystem.read(ino, offset, held)) < held.length || !held.equals(bytes)) return false;
      offset += bytes.length;
      step(bytes.length);
    }
    return true;
  } finally {
    fileSystem.release(ino);
  }
}

/** For anything but a directory. Size and time are no proof, and the source may be deleted on the strength of this. */
export async function isImported(files: Files, found: Inode, item: Item, step: () => void): Promise<boolean> {
  if (!hasModeAndOwner(found, item) || !isSameTime(found.mtime, item.mtime)) return false;
  if (isSymlink(item)) return item.target.equals(found.body as Buffer);
  if (!isFile(item)) return found.rdev === item.rdev;
  return found.sizeBytes === item.sizeBytes && hasContent(files, found.ino, item, step);
}
