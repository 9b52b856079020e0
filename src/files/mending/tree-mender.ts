import { constants } from 'node:fs';
import { ROOT_INO } from '../../../mount/filesystem.js';
import type { EntryRow } from '../../keylist/entries.js';
import type { Inode } from '../../keylist/inodes.js';
import type { KeyList } from '../../keylist/keylist.js';
import type { World } from '../../world.js';
import { blankInode, isDirectory, isFile, timeAt } from '../nodes.js';
import { isValidName } from '../tree.js';

export const LOST_AND_FOUND = Buffer.from('lost+found');

/** Makes the live tree a tree again after some of its changes were lost. It removes no file. */
export class TreeMender {
  /** Files that have a name or a hint and nothing else. */
  readonly standIns = new Set<number>();
  private readonly namesOf = new Map<number, EntryRow[]>();

  constructor(
    private readonly keyList: KeyList,
    private readonly world: World,
  ) {}

  /** An inode with this number, made if there is none. */
  ensure(ino: number, type: number, like?: Pick<Inode, 'mode' | 'uid' | 'gid' | 'sizeBytes'>): Inode {
    const { inodes, counters } = this.keyList;
    const known = inodes.get(ino);
    if (known) return known;
    const { uid, gid, mode } = like ?? {
      ...(inodes.get(ROOT_INO) as Inode),
      mode: isDirectory({ mode: type }) ? 0o700 : 0o600,
    };
    const inode = blankInode(ino, type | (mode & 0o777), uid, gid, timeAt(this.world.nowMs()));
    if (isFile(inode)) {
      Object.assign(inode, { body: this.world.randomBytes(32), sizeBytes: like?.sizeBytes ?? 1 });
      this.standIns.add(ino);
    }
    counters.ino = Math.max(counters.ino, ino + 1);
    inodes.save(inode);
    return inode;
  }

  /** Gives every name an inode, and every inode a way from the root: by a hinted name, or else in `lost+found`. */
  reconnect(hinted: readonly EntryRow[]): void {
    const { inodes, entries } = this.keyList;
    const rows = [...entries.versions.table.rows('died = 0')].sort((a, b) => b.cookie - a.cookie);
    for (const { parent } of rows) this.ensure(parent, constants.S_IFDIR);
    for (const row of rows) {
      // A folder whose rename was lost keeps the later of its names.
      if (isDirectory(this.ensure(row.ino, constants.S_IFREG)) && this.namesOf.has(row.ino))
        entries.remove(row.parent, row.name);
      else this.noteName(row);
    }
    inodes.flush();
    const hintFor = new Map(hinted.map((row) => [row.ino, row]));
    for (const { ino, nlink } of [...inodes.versions.table.rows('died = 0')]) {
      if (ino === ROOT_INO || nlink === 0 || this.namesOf.has(ino)) continue;
      const hint = hintFor.get(ino);
      const parent = hint && inodes.get(hint.parent);
      if (parent && isDirectory(parent) && hint.name && isValidName(hint.name) && !entries.get(hint.parent, hint.name))
        this.name(ino, hint.parent, hint.name);
      else this.shelve(ino, `#${ino}`);
    }
    for (const ino of [...this.namesOf.keys()]) this.breakCircle(ino);
  }

  /** Gives an inode a name in `lost+found`. */
  shelve(ino: number, name: string): void {
    const { entries, inodes, counters } = this.keyList;
    const found = entries.get(ROOT_INO, LOST_AND_FOUND)?.ino;
    const folder = found ?? this.ensure(counters.ino, constants.S_IFDIR).ino;
    if (found === undefined) this.name(folder, ROOT_INO, LOST_AND_FOUND);
    const parent = isDirectory(inodes.get(folder) as Inode) ? folder : ROOT_INO;
    const bytes = Buffer.from(name).subarray(0, 200);
    this.name(ino, parent, entries.get(parent, bytes) ? Buffer.concat([bytes, Buffer.from(`.${ino}`)]) : bytes);
  }

  lastNameOf(ino: number): string {
    return this.namesOf.get(ino)?.[0]?.name.toString() ?? `#${ino}`;
  }

  /** The last step. */
  countLinks(): void {
    const { inodes, counters } = this.keyList;
    const subfolders = new Map<number, number>();
    for (const [ino, [first]] of this.namesOf) {
      if (first && isDirectory(inodes.get(ino) as Inode))
        subfolders.set(first.parent, 1 + (subfolders.get(first.parent) ?? 0));
    }
    for (const [ino, names] of [[ROOT_INO, []] as const, ...this.namesOf]) {
      const inode = inodes.get(ino) as Inode;
      const [nlink, parent] = isDirectory(inode)
        ? [2 + (subfolders.get(ino) ?? 0), names[0]?.parent ?? ROOT_INO]
        : [names.length, inode.parent];
      if (nlink !== inode.nlink || parent !== inode.parent) inodes.save(Object.assign(inode, { nlink, parent }));
    }
    inodes.flush();
    counters.files = inodes.countLive() - 1;
  }

  private breakCircle(start: number): void {
    const seen = new Set<number>();
    for (let row = this.namesOf.get(start)?.[0]; row; row = this.namesOf.get(row.parent)?.[0]) {
      if (seen.has(row.ino)) {
        this.keyList.entries.remove(row.parent, row.name);
        this.namesOf.delete(row.ino);
        this.shelve(row.ino, row.name.toString());
        return;
      }
      seen.add(row.ino);
    }
  }

  private name(ino: number, parent: number, name: Buffer): void {
    const cookie = this.keyList.counters.cookie++;
    this.keyList.entries.put(parent, name, ino, cookie);
    this.noteName({ parent, name, ino, cookie, born: 0, died: 0 });
  }

  private noteName(row: EntryRow): void {
    this.namesOf.set(row.ino, [...(this.namesOf.get(row.ino) ?? []), row]);
  }
}
