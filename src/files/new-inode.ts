import { FsError, type NewNode } from '../../mount/filesystem.js';
import type { Inode } from '../keylist/inodes.js';
import type { World } from '../world.js';
import { blankInode, isDirectory, isFile, isSymlink, type Nodes } from './nodes.js';
import { inheritPermissions } from './xattrs.js';

const MAX_TARGET_BYTES = 4095;
const S_ISGID = 0o2000;

/** Makes and saves a node with what it inherits from `parent`, which is left as it is. */
export function addInode(nodes: Nodes, world: World, parent: Inode, node: NewNode): Inode {
  if (node.target && node.target.length > MAX_TARGET_BYTES) throw new FsError('ENAMETOOLONG');
  const { counters, inodes, entries, extents } = nodes.keyList;
  const inheritsGroup = (parent.mode & S_ISGID) !== 0;
  const inode = blankInode(counters.ino, node.mode, node.uid, inheritsGroup ? parent.gid : node.gid, nodes.now());
  inheritPermissions(inode, parent, node.umask);
  inode.rdev = node.rdev ?? 0;
  if (isFile(inode)) {
    inode.body = world.randomBytes(32);
    extents.noteEmpty(inode.ino);
  } else if (isSymlink(inode)) {
    inode.body = Buffer.from(node.target ?? []);
    inode.sizeBytes = inode.body.length;
  } else if (isDirectory(inode)) {
    inode.parent = parent.ino;
    entries.noteEmpty(inode.ino);
    if (inheritsGroup) inode.mode |= S_ISGID;
  }
  counters.ino++;
  counters.files++;
  inodes.save(inode);
  return inode;
}
