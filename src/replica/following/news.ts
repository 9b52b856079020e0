/** What an update has changed of the live tree. The tree of a snapshot never changes. */

import type { EntryRow } from '../../keylist/entries.js';
import type { InodeRow } from '../../keylist/inodes.js';
import type { KeyList } from '../../keylist/keylist.js';
import { type Change, SHAPES } from '../../keylist/schema.js';
import type { Table } from '../../keylist/table.js';
import type { SnapshotRow } from '../../keylist/versions.js';

/** Whoever has kept something of the tree. */
export interface Audience {
  /** False if nobody needs to hear of single entries and inodes. */
  readonly isListening: boolean;
  entryChanged(parent: number, name: Buffer): void;
  inodeChanged(ino: number): void;
  /** Called as soon as the key-list has its new rows. */
  updated(snapshotsBefore: readonly SnapshotRow[]): void;
  /** Resolves when what it was told has taken effect, or has taken too long. */
  heard(): Promise<unknown>;
}

export function tellOf({ shape, cells }: Change, audience: Audience): void {
  // The key of each begins with an inode, and ends with `died`.
  if (cells[shape.keyLength - 1] !== 0) return;
  const ino = cells[0] as number;
  if (shape === SHAPES.entries) audience.entryChanged(ino, cells[1] as Buffer);
  else if (shape === SHAPES.inodes || (shape === SHAPES.extents && ino > 0)) audience.inodeChanged(ino);
}

/** The live rows of `table` that `other` lacks or, if `compares`, has in another form. In pages, which may be empty. */
function* differing<Row extends object>(table: Table<Row>, other: Table<Row>, compares: boolean): Generator<Row[]> {
  const isSame = (row: Row, twin: Row): boolean =>
    Object.entries(row).every(([name, cell]) => {
      const theirs = twin[name as keyof Row];
      return Buffer.isBuffer(cell) && Buffer.isBuffer(theirs) ? cell.equals(theirs) : cell === theirs;
    });
  for (const page of table.pages('died = 0')) {
    yield page.filter((row) => {
      const twin = other.get(...table.keyOf(row));
      return !twin || (compares && !isSame(row, twin));
    });
  }
}

/** A checkpoint does not say what has changed. A change of content shows in the inode's ctime. */
export async function tellDifferences(
  before: KeyList,
  after: KeyList,
  audience: Audience,
  pause: () => Promise<void>,
): Promise<void> {
  async function compare<Row extends object>(
    tableOf: (keyList: KeyList) => Table<Row>,
    tell: (row: Row) => void,
  ): Promise<void> {
    const [old, now] = [tableOf(before), tableOf(after)];
    for (const pages of [differing(old, now, true), differing(now, old, false)]) {
      for (const page of pages) {
        page.forEach(tell);
        await (page.length > 0 ? audience.heard() : undefined);
        await pause();
      }
    }
  }
  await compare<EntryRow>(
    ({ entries }) => entries.versions.table,
    ({ parent, name }) => audience.entryChanged(parent, name),
  );
  await compare<InodeRow>(
    ({ inodes }) => inodes.versions.table,
    ({ ino }) => audience.inodeChanged(ino),
  );
}
