import { ValueReader } from '../../codec/values.js';
import type { ReplayGuard } from '../../home/replay.js';
import type { EntryRow } from '../../keylist/entries.js';
import type { Inode, InodeRow } from '../../keylist/inodes.js';
import type { KeyList } from '../../keylist/keylist.js';
import type { Change, TableShape } from '../../keylist/schema.js';
import { asChange, rowOf, SHAPES } from '../../keylist/schema.js';
import type { Version } from '../../keylist/versions.js';
import { isDirectory } from '../nodes.js';

/** More than one damaged row leaves unreadable. */
const MAX_UNREAD_BYTES = 600;

const keyOf = ({ parent, name }: EntryRow): string => `${parent}/${name?.toString('hex')}`;

/** A folder's time is left out, since it changes with each name in it. */
function hasAttributes(inode: Inode, row: InodeRow): boolean {
  const hasTime = isDirectory(inode) || (inode.mtime.s === row.mtimeS && inode.mtime.ns === row.mtimeNs);
  const hasXattrs = inode.xattrs?.toString('hex') === row.xattrs?.toString('hex');
  return hasTime && hasXattrs && inode.mode === row.mode && inode.uid === row.uid && inode.gid === row.gid;
}

/** Every change that can be made out in damaged bytes, and how many bytes belong to none. */
function changesIn(bytes: Buffer): { changes: Change[]; unreadBytes: number } {
  const [reader, changes] = [new ValueReader(bytes, 'The journal'), [] as Change[]];
  let unreadBytes = 0;
  while (!reader.done) {
    const { position } = reader;
    let change: Change | null = null;
    try {
      change = asChange(reader.value());
    } catch {
      // It is tried again one byte further on.
    }
    if (change) changes.push(change);
    else [reader.position, unreadBytes] = [position + 1, unreadBytes + 1];
  }
  return { changes, unreadBytes };
}

/**
 * What is known of the changes in frames of the journal that cannot be read. Their damaged bytes give hints, which
 * serve to name files and are never taken for content.
 */
export class LostChanges implements ReplayGuard {
  frames = 0;
  readonly hints: Change[] = [];
  /** Whether some changes may have left no hint, and whether most may have. */
  hasUnread = false;
  isBlind = false;
  /** The first inode number that was not in use before the first lost frame. */
  firstNewIno = 0;
  readonly changedSince = new Set<number>();
  readonly removedSince = new Set<number>();
  private readonly namesSince = new Set<string>();
  private readonly inodesSince = new Set<number>();
  /** The extents, by inode and start, and the inodes that were put after the last lost frame. */
  private readonly freshStarts = new Map<number, Set<number>>();
  private readonly freshInodes = new Set<number>();
  /** Stripes that were removed since. A lost frame may have been what emptied them. */
  readonly emptiedStripes = new Set<number>();

  constructor(private readonly keyList: KeyList) {}

  noteLost(guess: Buffer | null): void {
    this.keyList.load();
    if (this.frames++ === 0) this.firstNewIno = this.keyList.counters.ino;
    this.freshStarts.clear();
    this.freshInodes.clear();
    const { changes, unreadBytes } = guess ? changesIn(guess) : { changes: [], unreadBytes: Number.POSITIVE_INFINITY };
    for (const change of changes) this.hints.push(change);
    this.hasUnread ||= unreadBytes > 0;
    this.isBlind ||= unreadBytes > MAX_UNREAD_BYTES;
  }

  isWanted(change: Change): boolean {
    const { inodes, entries, extents, epochs } = this.keyList;
    const { shape, cells, removes } = change;
    const id = cells[0] as number;
    if (shape === SHAPES.stripes && removes) return !this.emptiedStripes.add(id);
    const part = [inodes, entries, extents].find(({ versions }) => versions.table.shape === shape);
    const { born, died } = rowOf<Version>(change);
    if (!part || died !== 0) return true;
    if (part === extents) this.changedSince.add(id);
    if (part === extents && !removes)
      this.freshStarts.set(id, (this.freshStarts.get(id) ?? new Set<number>()).add(cells[1] as number));
    if (part === inodes && !removes) this.freshInodes.add(id);
    if (part === entries) this.namesSince.add(keyOf(rowOf<EntryRow>(change)));
    if (part === inodes) this.inodesSince.add(id);
    if (part === inodes && removes) this.removedSince.add(id);
    // The copy that a snapshot sees may have been made in a lost frame. Moving an extent makes none.
    epochs.load();
    if (removes ? part !== extents : born > epochs.lastFrozen)
      part.versions.preserve(cells.slice(0, shape.keyLength - 1));
    return true;
  }

  /** Whether all rows of a file's content are from after the damage, so that it cannot mix old bytes with new. */
  isWrittenAnew(ino: number): boolean {
    if (!this.freshInodes.has(ino)) return false;
    for (const { start } of this.keyList.extents.within(ino, 0, Number.MAX_SAFE_INTEGER))
      if (!this.freshStarts.get(ino)?.has(start)) return false;
    return true;
  }

  /** The live rows that lost frames seem to have put into a table. */
  hinted<Row extends Version>(shape: TableShape): Row[] {
    const rows = this.hints.filter((hint) => hint.shape === shape && !hint.removes).map((hint) => rowOf<Row>(hint));
    return rows.filter(({ died }) => died === 0);
  }

  /** The names that they seem to have given, and that nothing has changed since. */
  hintedNames(): EntryRow[] {
    const last = new Map(this.hinted<EntryRow>(SHAPES.entries).map((row) => [keyOf(row), row]));
    return [...last].flatMap(([key, row]) => (this.namesSince.has(key) || !Buffer.isBuffer(row.name) ? [] : [row]));
  }

  /** Whether a name or an attribute that they seem to have changed is otherwise now, apart from those of these files. */
  hasUndoneMoreThan(files: ReadonlySet<number>): boolean {
    const { inodes, entries } = this.keyList;
    const names = new Map<string, { row: EntryRow; isGone: boolean }>();
    for (const hint of this.hints.filter(({ shape }) => shape === SHAPES.entries)) {
      const row = rowOf<EntryRow>(hint);
      if (row.died === 0 && Buffer.isBuffer(row.name)) names.set(keyOf(row), { row, isGone: hint.removes });
    }
    for (const [key, { row, isGone }] of names) {
      const [meant, found] = [isGone ? undefined : row.ino, entries.get(row.parent, row.name)?.ino];
      if (!this.namesSince.has(key) && meant !== found && !files.has((meant ?? found) as number)) return true;
    }
    const last = new Map(this.hinted<InodeRow>(SHAPES.inodes).map((row) => [row.ino, row]));
    return [...last].some(([ino, row]) => {
      const inode = files.has(ino) || this.inodesSince.has(ino) ? undefined : inodes.get(ino);
      return inode !== undefined && !hasAttributes(inode, row);
    });
  }

  /** The first cell of each row that they seem to have removed from it. */
  hintedRemovals(shape: TableShape): number[] {
    return this.hints.filter((hint) => hint.shape === shape && hint.removes).map(({ cells }) => cells[0] as number);
  }
}
