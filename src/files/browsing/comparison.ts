/** Compares two states of the tree by their rows. No byte of a file is read, so nothing moves. */
import { ROOT_INO } from '../../../mount/filesystem.js';
import type { Job } from '../../job.js';
import { AcrossEpochs } from '../../keylist/across-epochs.js';
import { clip, type Extent, endOf, LOST, offsetOf, sourceOf } from '../../keylist/extent.js';
import type { Inode } from '../../keylist/inodes.js';
import type { KeyList } from '../../keylist/keylist.js';
import type { SnapshotDiff } from '../../reports.js';
import type { Files } from '../files.js';
import { isDirectory, isFile } from '../nodes.js';
import { pathText } from '../paths.js';
import { MAX_FILE_BYTES } from '../writing.js';
import { xattrsOf } from '../xattrs.js';
import { Breaks, settle } from './breaks.js';

type Difference = [kind: keyof SnapshotDiff, path: string];

/** An inode, with its own number, as an epoch sees it. */
export interface Seen {
  readonly inode: Inode;
  readonly epoch: number;
}

function xattrText(inode: Inode): string {
  const pairs = xattrsOf(inode).map(([name, value]) => `${name.toString('hex')}=${value.toString('hex')}`);
  return pairs.sort().join();
}

/** Whether two extents of one range are known to give the same bytes: they have one place, or are one part of a chunk. */
function isSameRun(one: Extent, other: Extent): boolean {
  if (one.chunk && other.chunk?.equals(one.chunk) && one.chunkAt === other.chunkAt) return true;
  return sourceOf(one) === sourceOf(other) && (one.stripe === LOST || offsetOf(one) === offsetOf(other));
}

/** However their extents happen to be cut. */
function hasSameBytes({ extents }: KeyList, ...files: [Seen, Seen]): boolean {
  const [first = [], second = []] = files.map(({ inode, epoch }) =>
    [...extents.within(inode.ino, 0, MAX_FILE_BYTES, epoch)].reverse(),
  );
  for (;;) {
    const [one, other] = [first.pop(), second.pop()];
    if (!one || !other) return one === other;
    if (one.start !== other.start || !isSameRun(one, other)) return false;
    if (one.length > other.length) first.push(clip(one, endOf(other), endOf(one)));
    if (other.length > one.length) second.push(clip(other, endOf(one), endOf(other)));
  }
}

/** Leaves aside what merely follows from other changes: atimes, ctimes, counts of links, and a folder's mtime. */
function isAlike(keyList: KeyList, a: Seen, b: Seen): boolean {
  const [one, other] = [a.inode, b.inode];
  if (one.mode !== other.mode || one.uid !== other.uid || one.gid !== other.gid) return false;
  if (xattrText(one) !== xattrText(other)) return false;
  if (isDirectory(one)) return true;
  if (one.sizeBytes !== other.sizeBytes || one.mtime.s !== other.mtime.s || one.mtime.ns !== other.mtime.ns)
    return false;
  if (isFile(one)) return hasSameBytes(keyList, a, b);
  return one.rdev === other.rdev && one.body?.toString('hex') === other.body?.toString('hex');
}

export class Comparison {
  private readonly keyList: KeyList;
  private readonly breaks: Breaks;
  /** By folder that both states have: the only names in it that can differ. Null if any may. */
  private suspects: Map<number, Buffer[]> | null = null;

  constructor(files: Files, job: Job) {
    this.keyList = files.nodes.keyList;
    this.breaks = new Breaks(files, job);
  }

  /** Spares the walk through all that two epochs share. */
  async narrow(older: number, newer: number): Promise<void> {
    const across = new AcrossEpochs(this.keyList);
    const marked = new Set<number>();
    for (const page of across.changedInodes(older, newer)) {
      for (const ino of page) marked.add(ino);
      await this.breaks.take();
    }
    const changed = marked.size > 0 ? across.changedNames([...marked], older, newer) : [];
    const [above, holding] = [new Set(changed.map(({ parent }) => parent)), new Set<number>()];
    // The set grows while it is gone through, up to the root.
    for (const ino of above) {
      const parent = this.keyList.inodes.get(ino, older)?.parent ?? ROOT_INO;
      above.add(parent);
      holding.add(parent);
    }
    await this.breaks.take();
    const all = [...changed, ...across.namesOf([...above], [...holding])];
    this.suspects = new Map();
    for (const { parent, name } of all.sort((a, b) => a.parent - b.parent || a.name.compare(b.name))) {
      const names = this.suspects.get(parent);
      if (!names) this.suspects.set(parent, [name]);
      else if (!names.at(-1)?.equals(name)) names.push(name);
    }
  }

  /** In the order of the paths' bytes, folders first. A null side does not have the path. */
  async *differences(a: Seen | null, b: Seen | null, path: string): AsyncGenerator<Difference> {
    if (this.breaks.isDue) await this.breaks.take();
    if (a && b && !isAlike(this.keyList, a, b)) yield ['changed', path || '/'];
    else if (!a !== !b) yield [a ? 'removed' : 'added', path];
    const [from = null, to = null] = [a, b].map((one) => (one && isDirectory(one.inode) ? one : null));
    for (const name of this.namesToCompare(from, to))
      yield* this.differences(this.child(from, name), this.child(to, name), `${path}/${pathText(name)}`);
  }

  async isSame(a: Seen, b: Seen): Promise<boolean> {
    for await (const _ of this.differences(a, b, '')) return false;
    return true;
  }

  private namesToCompare(a: Seen | null, b: Seen | null): Buffer[] {
    if (a && this.suspects && a.inode.ino === b?.inode.ino) return this.suspects.get(a.inode.ino) ?? [];
    const names = new Set<string>();
    for (const folder of [a, b]) {
      for (const { name } of folder ? this.keyList.entries.list(folder.inode.ino, 0, folder.epoch) : [])
        names.add(name.toString('latin1'));
    }
    return [...names].sort().map((name) => Buffer.from(name, 'latin1'));
  }

  private child(folder: Seen | null, name: Buffer): Seen | null {
    if (!folder) return null;
    const entry = this.keyList.entries.get(folder.inode.ino, name, folder.epoch);
    return entry ? seenIn(this.keyList, entry.ino, folder.epoch) : null;
  }
}

export function seenIn({ inodes }: KeyList, ino: number, epoch: number): Seen | null {
  const inode = inodes.get(ino, epoch);
  return inode ? { inode, epoch } : null;
}

export async function diffEpochs(files: Files, from: number, to: number, job: Job): Promise<SnapshotDiff> {
  const { keyList } = files.nodes;
  const diff: SnapshotDiff = { added: [], removed: [], changed: [] };
  const comparison = new Comparison(files, job);
  settle(files);
  await comparison.narrow(Math.min(from, to), Math.max(from, to));
  const [a, b] = [seenIn(keyList, ROOT_INO, from), seenIn(keyList, ROOT_INO, to)];
  for await (const [kind, path] of comparison.differences(a, b, '')) diff[kind].push(path);
  return diff;
}
