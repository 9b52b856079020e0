import { LRUCache } from 'lru-cache';
import type { Cell, Query } from './database.js';
import { LIVE, type Version, type Versioned, VISIBLE } from './versions.js';

interface Time {
  readonly s: number;
  readonly ns: number;
}

export interface Inode {
  readonly ino: number;
  mode: number;
  nlink: number;
  uid: number;
  gid: number;
  rdev: number;
  sizeBytes: number;
  usedBytes: number;
  atime: Time;
  mtime: Time;
  ctime: Time;
  /** Of a directory. A regular file has 0, or the stamp of the local file that it is a copy of. */
  parent: number;
  /** A regular file's location key, or a symlink's target. */
  body: Buffer | null;
  /** An encoded list of names and values in turn. */
  xattrs: Buffer | null;
}

export type InodeRow = Version &
  Omit<Inode, 'atime' | 'mtime' | 'ctime'> &
  Record<`${'atime' | 'mtime' | 'ctime'}${'S' | 'Ns'}`, number>;

const CACHED_INODES = 50_000;
const MAX_CHANGED = 8192;
const MAX_XATTR_BYTES_AHEAD = 1024;

/** A row, in the order of the table's columns. */
type InodeCells = readonly [
  ino: number,
  died: number,
  born: number,
  mode: number,
  nlink: number,
  uid: number,
  gid: number,
  rdev: number,
  sizeBytes: number,
  usedBytes: number,
  atimeS: number,
  atimeNs: number,
  mtimeS: number,
  mtimeNs: number,
  ctimeS: number,
  ctimeNs: number,
  parent: number,
  body: Buffer | null,
  xattrs: Buffer | null,
];

function fromCells(cells: InodeCells): Inode {
  return {
    ino: cells[0],
    mode: cells[3],
    nlink: cells[4],
    uid: cells[5],
    gid: cells[6],
    rdev: cells[7],
    sizeBytes: cells[8],
    usedBytes: cells[9],
    atime: { s: cells[10], ns: cells[11] },
    mtime: { s: cells[12], ns: cells[13] },
    ctime: { s: cells[14], ns: cells[15] },
    parent: cells[16],
    body: cells[17],
    xattrs: cells[18],
  };
}

function toCells(inode: Inode, born: number): Cell[] {
  const { ino, mode, nlink, uid, gid, rdev, sizeBytes, usedBytes, atime, mtime, ctime, parent, body, xattrs } = inode;
  return [
    ino,
    0,
    born,
    mode,
    nlink,
    uid,
    gid,
    rdev,
    sizeBytes,
    usedBytes,
    atime.s,
    atime.ns,
    mtime.s,
    mtime.ns,
    ctime.s,
    ctime.ns,
    parent,
    body,
    xattrs,
  ];
}

/**
 * Live inodes are changed in memory and written in `flush`, since one file is changed many times in a
 * row. An inode must not be held across an await: it may have left the cache by then.
 */
export class Inodes {
  private readonly cache = new LRUCache<number, Inode>({
    maxSize: CACHED_INODES,
    sizeCalculation: ({ xattrs, body }) => 1 + (((xattrs?.length ?? 0) + (body?.length ?? 0)) >> 9),
  });
  private readonly changed = new Map<number, Inode>();
  private readonly visible: Query<InodeCells>;
  private readonly orphaned: Query<InodeCells>;
  private readonly among: Query<InodeCells>;
  readonly countLive: () => number;

  constructor(readonly versions: Versioned<InodeRow>) {
    const { table } = versions;
    this.visible = table.cellsWhere(`ino = ? AND ${VISIBLE} LIMIT 1`);
    this.orphaned = table.cellsWhere('nlink = 0 AND died = 0');
    this.among = table.cellsWhere(
      `ino IN (SELECT value FROM json_each(?)) AND died = 0 AND coalesce(length(xattrs), 0) <= ${MAX_XATTR_BYTES_AHEAD}`,
    );
    this.countLive = versions.table.counter('died = 0');
  }

  get hasChanges(): boolean {
    return this.changed.size > 0;
  }

  get changedCount(): number {
    return this.changed.size;
  }

  get(ino: number, epoch = LIVE): Inode | undefined {
    const known = epoch === LIVE ? (this.changed.get(ino) ?? this.cache.get(ino)) : undefined;
    if (known) return known;
    const row =
      epoch === LIVE
        ? (this.versions.table.getCells([ino, 0]) as InodeCells | undefined)
        : this.visible.get(ino, epoch, epoch);
    const inode = row && fromCells(row);
    if (inode && epoch === LIVE) this.cache.set(ino, inode);
    return inode;
  }

  /** Reads live inodes that are about to be asked for, in one go. */
  fetchAhead(inos: readonly number[]): void {
    const lacking = inos.filter((ino) => !this.cache.has(ino) && !this.changed.has(ino));
    if (lacking.length < 2) return;
    for (const row of this.among.all(JSON.stringify(lacking))) this.cache.set(row[0], fromCells(row));
  }

  /** Call after making or changing an inode. */
  save(inode: Inode): void {
    if (this.changed.size >= MAX_CHANGED) this.flush();
    this.changed.set(inode.ino, inode);
  }

  /** Stripes carry a copy of the key they were written under, so neither a snapshot nor the replica needs this. */
  setLocationKey(inode: Inode, locationKey: Buffer): void {
    inode.body = locationKey;
    const row = this.changed.has(inode.ino) ? undefined : this.versions.table.get(inode.ino, 0);
    if (row) this.versions.table.put({ ...row, body: locationKey }, 'quiet');
  }

  remove(ino: number): void {
    this.changed.delete(ino);
    this.cache.delete(ino);
    this.versions.remove([ino]);
  }

  /** Files that lost their last name while open. */
  orphans(): Inode[] {
    this.flush();
    return this.orphaned.all().map(fromCells);
  }

  flush(): void {
    for (const inode of this.changed.values()) {
      this.versions.preserve([inode.ino]);
      this.versions.table.putCells(toCells(inode, this.versions.epochs.current), 'pool');
      this.cache.set(inode.ino, inode);
    }
    this.changed.clear();
  }

  /** After rows were changed behind the cache. */
  dropCache(): void {
    this.cache.clear();
  }
}
