import { constants } from 'node:fs';
import { FsError, ROOT_INO, type Time } from '../../mount/filesystem.js';
import type { Inode } from '../keylist/inodes.js';
import type { KeyList } from '../keylist/keylist.js';
import { LIVE } from '../keylist/versions.js';
import type { NodeFacts } from '../reports.js';
import type { World } from '../world.js';

const { S_IFMT, S_IFDIR, S_IFREG, S_IFLNK } = constants;

/** An inode seen in a snapshot has its own number plus the snapshot's epoch times this. */
const EPOCH_STRIDE = 2 ** 35;
export const MAX_EPOCH = 2 ** 18 - 1;
export const SNAPSHOTS_INO = EPOCH_STRIDE - 1;
export const SNAPSHOTS_NAME = Buffer.from('.snapshots');
const GONE_REMEMBERED = 1024;
const FROZEN_REMEMBERED = 2048;

export const isDirectory = ({ mode }: { mode: number }): boolean => (mode & S_IFMT) === S_IFDIR;
export const isFile = ({ mode }: { mode: number }): boolean => (mode & S_IFMT) === S_IFREG;
export const isSymlink = ({ mode }: { mode: number }): boolean => (mode & S_IFMT) === S_IFLNK;

export function typeOf(node: { mode: number }): NodeFacts['type'] {
  return isFile(node) ? 'file' : isDirectory(node) ? 'directory' : isSymlink(node) ? 'symlink' : 'other';
}

export const epochOf = (ino: number): number => (ino < EPOCH_STRIDE ? LIVE : Math.floor(ino / EPOCH_STRIDE));
export const ownNumber = (ino: number): number => ino % EPOCH_STRIDE;
export const inEpoch = (ino: number, epoch: number): number => (epoch === LIVE ? ino : epoch * EPOCH_STRIDE + ino);

/** The symlink `.snapshots/latest` is another node for each snapshot that it points to, so that none ever changes. */
export const linkToSnapshot = (epoch: number): number => inEpoch(SNAPSHOTS_INO, epoch);
export const isLinkToSnapshot = (ino: number): boolean => ino > SNAPSHOTS_INO && ownNumber(ino) === SNAPSHOTS_INO;

export function timeAt(timeMs: number): Time {
  const s = Math.floor(timeMs / 1000);
  return { s, ns: Math.floor((timeMs - 1000 * s) * 1e6) };
}

export function blankInode(ino: number, mode: number, uid: number, gid: number, now: Time): Inode {
  const directory = isDirectory({ mode });
  const [nlink, sizeBytes] = directory ? [2, 4096] : [1, 0];
  return {
    ino,
    mode,
    nlink,
    uid,
    gid,
    rdev: 0,
    sizeBytes,
    usedBytes: 0,
    atime: now,
    mtime: now,
    ctime: now,
    parent: 0,
    body: null,
    xattrs: null,
  };
}

/** Finds inodes by the numbers that drivers use: live ones, those of snapshots, and `.snapshots` itself. */
export class Nodes {
  /** Files that have never had a name, and may be given one. */
  readonly linkable = new Set<number>();
  /** Told of each inode that gets a new ctime. */
  onChange: ((inode: Inode) => void) | null = null;
  /** The kernel may still ask about a node that a command has removed behind its back. */
  private readonly gone = new Map<number, Inode>();
  /** Reading a file asks for its inode several times. Those with extended attributes may be large, and are left out. */
  private readonly recentlyFrozen = new Map<number, Inode>();

  constructor(
    readonly keyList: KeyList,
    private readonly world: World,
  ) {}

  now(): Time {
    return timeAt(this.world.nowMs());
  }

  get(ino: number): Inode {
    const inode = this.find(ino);
    if (!inode) throw new FsError('ENOENT');
    return inode;
  }

  find(ino: number): Inode | undefined {
    return ino < SNAPSHOTS_INO ? (this.keyList.inodes.get(ino) ?? this.gone.get(ino)) : this.frozen(ino);
  }

  /** To be changed, and then saved. */
  live(ino: number): Inode {
    if (ino >= SNAPSHOTS_INO) throw new FsError('EROFS');
    return this.get(ino);
  }

  /** Sets ctime, and mtime too if the content has changed. */
  save(inode: Inode, changed: 'attributes' | 'content'): void {
    inode.ctime = this.now();
    if (changed === 'content') inode.mtime = inode.ctime;
    if (!this.gone.has(inode.ino)) this.keyList.inodes.save(inode);
    this.onChange?.(inode);
  }

  remove(inode: Inode): void {
    this.keyList.inodes.remove(inode.ino);
    this.keyList.counters.files--;
    this.linkable.delete(inode.ino);
    if (this.gone.size >= GONE_REMEMBERED) this.gone.delete(this.gone.keys().next().value as number);
    this.gone.set(inode.ino, inode);
  }

  isGone(ino: number): boolean {
    return this.gone.has(ino);
  }

  /** After a restore or an update, which may bring removed inodes back. */
  dropCaches(): void {
    this.gone.clear();
    this.keyList.inodes.dropCache();
  }

  private frozen(ino: number): Inode | undefined {
    const { inodes, epochs } = this.keyList;
    if (ino === SNAPSHOTS_INO) {
      const { uid, gid } = this.get(ROOT_INO);
      const folder = blankInode(ino, S_IFDIR | 0o555, uid, gid, timeAt(epochs.named.at(-1)?.createdMs ?? 0));
      return { ...folder, parent: ROOT_INO, nlink: 2 + epochs.named.length };
    }
    const epoch = epochOf(ino);
    const snapshot = epochs.snapshots.find((one) => one.epoch === epoch);
    if (!snapshot) return undefined;
    if (isLinkToSnapshot(ino)) {
      const [{ uid, gid }, body] = [this.get(ROOT_INO), Buffer.from(snapshot.name)];
      return {
        ...blankInode(ino, S_IFLNK | 0o777, uid, gid, timeAt(snapshot.createdMs)),
        body,
        sizeBytes: body.length,
      };
    }
    const known = this.recentlyFrozen.get(ino);
    const inode = known ? undefined : inodes.get(ownNumber(ino), epoch);
    if (!inode) return known;
    // No cache has it, so it need not be copied, which is slow.
    const seen = Object.assign(inode, {
      ino,
      parent: inode.ino === ROOT_INO ? SNAPSHOTS_INO : inEpoch(inode.parent, epoch),
    });
    if (this.recentlyFrozen.size >= FROZEN_REMEMBERED) this.recentlyFrozen.clear();
    if (!seen.xattrs) this.recentlyFrozen.set(ino, seen);
    return seen;
  }
}
