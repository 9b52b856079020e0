import type { Query } from './database.js';
import { KnownNames, type Target } from './memory/known-names.js';
import { LIVE, type Version, type Versioned, VISIBLE } from './versions.js';

export interface Entry {
  readonly name: Buffer;
  readonly ino: number;
  /** Orders a directory by creation, which is also the order of its files in the packs. */
  readonly cookie: number;
}

export interface EntryRow extends Entry, Version {
  readonly parent: number;
}

const PAGE_ROWS = 128;

interface Page {
  readonly parent: number;
  readonly epoch: number;
  readonly afterCookie: number;
  readonly entries: readonly Entry[];
  /** What `KnownNames` had counted when it was read. */
  readonly changes: number;
}

export class Entries {
  private readonly named: Query<readonly [ino: number, cookie: number]>;
  private readonly listed: Query<string>;
  private readonly known: KnownNames;
  /** The kernel takes a listing in smaller bites than this. */
  private lastPage: Page | null = null;

  constructor(
    readonly versions: Versioned<EntryRow>,
    /** Is told of the inodes of the live tree that a listing is coming to. */
    private readonly onListing: (inos: number[]) => void,
  ) {
    const { table } = versions;
    this.known = table.watch(new KnownNames());
    this.named = table.database.listQuery(
      `SELECT ino, cookie FROM entries WHERE parent = ? AND name = ? AND ${VISIBLE} LIMIT 1`,
    );
    this.listed = table.database.cellQuery(
      `SELECT json_array(hex(name), ino, cookie) FROM entries
       WHERE parent = ? AND cookie > ? AND ${VISIBLE} ORDER BY cookie LIMIT ${PAGE_ROWS}`,
    );
  }

  get(parent: number, name: Buffer, epoch = LIVE): Target | undefined {
    if (epoch !== LIVE) {
      const cells = this.named.get(parent, name, epoch, epoch);
      return cells && { ino: cells[0], cookie: cells[1] };
    }
    const text = name.toString('latin1');
    let target = this.known.get(parent, text);
    if (target === undefined) {
      const cells = this.versions.table.getCells([parent, name, 0]);
      target = cells ? { ino: cells[4] as number, cookie: cells[5] as number } : null;
      this.known.note(parent, text, target);
    }
    return target ?? undefined;
  }

  /** The directory may change while this is under way. */
  *list(parent: number, afterCookie = 0, epoch = LIVE): Generator<Entry> {
    for (let cookie: number | undefined = afterCookie; cookie !== undefined; ) {
      const entries = this.pageFor(parent, cookie, epoch);
      for (const entry of entries) if (entry.cookie > cookie) yield entry;
      cookie = entries[PAGE_ROWS - 1]?.cookie;
    }
  }

  /** For a directory that has just been made. */
  noteEmpty(parent: number): void {
    this.known.noteEmpty(parent);
  }

  put(parent: number, name: Buffer, ino: number, cookie: number): void {
    this.versions.preserve([parent, name]);
    this.versions.table.putCells([parent, Buffer.from(name), 0, this.versions.epochs.current, ino, cookie], 'pool');
  }

  remove(parent: number, name: Buffer): void {
    this.versions.remove([parent, Buffer.from(name)]);
  }

  /** It may begin with entries up to the cookie. */
  private pageFor(parent: number, afterCookie: number, epoch: number): readonly Entry[] {
    const { lastPage, known } = this;
    if (lastPage?.parent === parent && lastPage.epoch === epoch && lastPage.changes === known.changes) {
      const endCookie = lastPage.entries[PAGE_ROWS - 1]?.cookie ?? Number.POSITIVE_INFINITY;
      if (afterCookie >= lastPage.afterCookie && afterCookie < endCookie) return lastPage.entries;
    }
    const rows: [string, number, number][] = JSON.parse(`[${this.listed.all(parent, afterCookie, epoch, epoch)}]`);
    const entries = rows.map((row) => ({ name: Buffer.from(row[0], 'hex'), ino: row[1], cookie: row[2] }));
    if (epoch === LIVE) {
      for (const entry of entries) known.note(parent, entry.name.toString('latin1'), entry);
      this.onListing(entries.map(({ ino }) => ino));
    }
    this.lastPage = { parent, epoch, afterCookie, entries, changes: known.changes };
    return entries;
  }
}
