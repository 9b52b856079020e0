import { constants } from 'node:fs';
import {
  type EntrySink,
  FsError,
  type Move,
  type NewNode,
  type Removal,
  type RenameMode,
  ROOT_INO,
} from '../../mount/filesystem.js';
import type { Inode } from '../keylist/inodes.js';
import type { KeyList } from '../keylist/keylist.js';
import type { World } from '../world.js';
import { addInode } from './new-inode.js';
import {
  blankInode,
  epochOf,
  inEpoch,
  isDirectory,
  linkToSnapshot,
  type Nodes,
  ownNumber,
  SNAPSHOTS_INO,
  SNAPSHOTS_NAME,
  timeAt,
} from './nodes.js';
import { LATEST, latestSnapshot } from './snapshot-list.js';

const MAX_NAME_BYTES = 255;
const [DOT, DOT_DOT] = [Buffer.from('.'), Buffer.from('..')];
/** Cookies 1 and 2 follow `.` and `..`. */
const LAST_DOT_COOKIE = 2;

export function plantRoot(keyList: KeyList, nowMs: number): void {
  const root = blankInode(
    keyList.counters.ino++,
    constants.S_IFDIR | 0o755,
    process.getuid?.() ?? 0,
    process.getgid?.() ?? 0,
    timeAt(nowMs),
  );
  keyList.inodes.save({ ...root, parent: ROOT_INO });
}

export function isValidName(name: Buffer): boolean {
  return name.length > 0 && !name.includes(0x2f) && !name.includes(0) && !name.equals(DOT) && !name.equals(DOT_DOT);
}

/** Names and directories. Each change is checked in full before any of it is made. */
export class Tree {
  private readonly keyList: KeyList;

  constructor(
    private readonly nodes: Nodes,
    private readonly world: World,
    /** Called when an inode has lost its last name. */
    private readonly onUnlinked: (inode: Inode) => void,
  ) {
    this.keyList = nodes.keyList;
  }

  lookup(parent: number, name: Buffer): Inode | null {
    if (name.length > MAX_NAME_BYTES) throw new FsError('ENAMETOOLONG');
    if (parent === ROOT_INO && name.equals(SNAPSHOTS_NAME)) return this.nodes.get(SNAPSHOTS_INO);
    if (parent === SNAPSHOTS_INO) {
      const snapshot = this.keyList.epochs.snapshots.find((one) => name.equals(Buffer.from(one.name)));
      if (snapshot) return this.nodes.get(inEpoch(ROOT_INO, snapshot.epoch));
      // It is not listed, so that whatever goes through all snapshots meets each once.
      const latest = name.toString() === LATEST ? latestSnapshot(this.keyList, this.world.nowMs()) : undefined;
      return latest ? this.nodes.get(linkToSnapshot(latest.epoch)) : null;
    }
    const epoch = epochOf(parent);
    const entry = this.keyList.entries.get(ownNumber(parent), name, epoch);
    return entry ? this.nodes.get(inEpoch(entry.ino, epoch)) : null;
  }

  readdir(ino: number, cookie: number, sink: EntrySink): void {
    const { nodes, keyList } = this;
    const directory = nodes.get(ino);
    if (!isDirectory(directory)) throw new FsError('ENOTDIR');
    if (directory.nlink === 0) return;
    if (cookie < 1 && !sink(DOT, directory, 1)) return;
    if (cookie < LAST_DOT_COOKIE && !sink(DOT_DOT, nodes.get(directory.parent), LAST_DOT_COOKIE)) return;
    if (ino === SNAPSHOTS_INO) {
      for (const { name, epoch } of keyList.epochs.named) {
        const next = LAST_DOT_COOKIE + epoch;
        if (next > cookie && !sink(Buffer.from(name), nodes.get(inEpoch(ROOT_INO, epoch)), next)) return;
      }
      return;
    }
    const epoch = epochOf(ino);
    for (const entry of keyList.entries.list(ownNumber(ino), cookie, epoch)) {
      if (!sink(entry.name, nodes.get(inEpoch(entry.ino, epoch)), entry.cookie)) return;
    }
  }

  newestCookie(ino: number): number {
    return ino === SNAPSHOTS_INO ? LAST_DOT_COOKIE + this.keyList.epochs.current : this.keyList.counters.cookie - 1;
  }

  create(parentIno: number, name: Buffer, node: NewNode): Inode {
    const parent = this.directoryFor(parentIno, name);
    if (this.lookup(parentIno, name)) throw new FsError('EEXIST');
    const inode = addInode(this.nodes, this.world, parent, node);
    if (isDirectory(inode)) parent.nlink++;
    this.addEntry(parent, name, inode);
    return inode;
  }

  createUnnamed(parentIno: number, node: NewNode): Inode {
    const inode = addInode(this.nodes, this.world, this.directory(parentIno), node);
    inode.nlink = 0;
    this.nodes.linkable.add(inode.ino);
    return inode;
  }

  link(ino: number, parentIno: number, name: Buffer): Inode {
    const parent = this.directoryFor(parentIno, name);
    if (ino >= SNAPSHOTS_INO) throw new FsError('EXDEV');
    const inode = this.nodes.live(ino);
    if (isDirectory(inode)) throw new FsError('EPERM');
    if (inode.nlink === 0 && !this.nodes.linkable.has(ino)) throw new FsError('ENOENT');
    if (this.lookup(parentIno, name)) throw new FsError('EEXIST');
    this.nodes.linkable.delete(ino);
    inode.nlink++;
    this.nodes.save(inode, 'attributes');
    this.addEntry(parent, name, inode);
    return inode;
  }

  remove(parentIno: number, name: Buffer, kind: 'directory' | 'other', removal?: Removal): void {
    const parent = this.directoryFor(parentIno, name);
    const { inode } = this.existing(parentIno, name);
    this.requireRemovable(inode, kind === 'directory');
    this.keyList.entries.remove(parentIno, name);
    this.dropName(parent, inode, removal);
    this.nodes.save(parent, 'content');
  }

  rename(fromIno: number, name: Buffer, toIno: number, newName: Buffer, mode: RenameMode, move?: Move): void {
    const { entries, counters } = this.keyList;
    const from = this.directoryFor(fromIno, name);
    const to = this.directoryFor(toIno, newName);
    const source = this.existing(fromIno, name);
    const target = mode === 'exchange' || this.lookup(toIno, newName) ? this.existing(toIno, newName) : null;
    if (target && mode === 'no-replace') throw new FsError('EEXIST');
    if (target?.inode.ino === source.inode.ino) return;
    this.requireOutside(source.inode, toIno);
    if (target && mode === 'exchange') this.requireOutside(target.inode, fromIno);
    else if (target) this.requireRemovable(target.inode, isDirectory(source.inode));
    const whiteout = move?.whiteout && mode !== 'exchange' && addInode(this.nodes, this.world, from, move.whiteout);

    // A name that stays in use keeps its cookie, and so does a node that stays in its directory: a listing under way
    // then meets it exactly once.
    const cookie = target?.cookie ?? (fromIno === toIno && !whiteout ? source.cookie : counters.cookie++);
    entries.put(toIno, newName, source.inode.ino, cookie);
    this.moveBetween(source.inode, from, to);
    if (target && mode === 'exchange') {
      entries.put(fromIno, name, target.inode.ino, source.cookie);
      this.moveBetween(target.inode, to, from);
    } else {
      if (whiteout) entries.put(fromIno, name, whiteout.ino, source.cookie);
      else entries.remove(fromIno, name);
      if (target) this.dropName(to, target.inode, move);
    }
    this.nodes.save(from, 'content');
    this.nodes.save(to, 'content');
  }

  private directory(ino: number): Inode {
    const directory = this.nodes.live(ino);
    if (!isDirectory(directory)) throw new FsError('ENOTDIR');
    if (directory.nlink === 0) throw new FsError('ENOENT');
    return directory;
  }

  private directoryFor(ino: number, name: Buffer): Inode {
    const directory = this.directory(ino);
    if (name.length > MAX_NAME_BYTES) throw new FsError('ENAMETOOLONG');
    if (!isValidName(name)) throw new FsError('EINVAL');
    return directory;
  }

  private existing(parent: number, name: Buffer): { inode: Inode; cookie: number } {
    if (parent === ROOT_INO && name.equals(SNAPSHOTS_NAME)) throw new FsError('EROFS');
    const entry = this.keyList.entries.get(parent, name);
    if (!entry) throw new FsError('ENOENT');
    return { inode: this.nodes.live(entry.ino), cookie: entry.cookie };
  }

  private requireRemovable(inode: Inode, asDirectory: boolean): void {
    if (isDirectory(inode) !== asDirectory) throw new FsError(asDirectory ? 'ENOTDIR' : 'EISDIR');
    if (asDirectory && !this.keyList.entries.list(inode.ino).next().done) throw new FsError('ENOTEMPTY');
  }

  private requireOutside(moved: Inode, newParent: number): void {
    if (!isDirectory(moved)) return;
    for (let ino = newParent; ino !== ROOT_INO; ino = this.nodes.get(ino).parent)
      if (ino === moved.ino) throw new FsError('EINVAL');
  }

  private addEntry(parent: Inode, name: Buffer, inode: Inode): void {
    this.keyList.entries.put(parent.ino, name, inode.ino, this.keyList.counters.cookie++);
    this.nodes.save(parent, 'content');
  }

  private moveBetween(inode: Inode, from: Inode, to: Inode): void {
    if (isDirectory(inode)) {
      inode.parent = to.ino;
      from.nlink--;
      to.nlink++;
    }
    this.nodes.save(inode, 'attributes');
  }

  private dropName(parent: Inode, inode: Inode, removal: Removal | undefined): void {
    if (isDirectory(inode)) parent.nlink--;
    inode.nlink = isDirectory(inode) ? 0 : inode.nlink - 1;
    this.nodes.save(inode, 'attributes');
    if (inode.nlink > 0) return;
    removal?.onLastName?.(inode.ino);
    this.onUnlinked(inode);
  }
}
