import type { Query } from './database.js';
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

export class Entries {
  private readonly named: Query<Omit<Entry, 'name'>>;
  private readonly listed: Query<readonly [name: Buffer, ino: number, cookie: number]>;

  constructor(readonly versions: Versioned<EntryRow>) {
    const { database } = versions.table;
    this.named = database.query(`SELECT ino, cookie FROM entries WHERE parent = ? AND name = ? AND ${VISIBLE} LIMIT 1`);
    this.listed = database.listQuery(
      `SELECT name, ino, cookie FROM entries WHERE parent = ? AND cookie > ? AND ${VISIBLE} ORDER BY cookie LIMIT 64`,
    );
  }

  get(parent: number, name: Buffer, epoch = LIVE): Omit<Entry, 'name'> | undefined {
    return this.named.get(parent, name, epoch, epoch);
  }

  /** The directory may change while this is under way. */
  *list(parent: number, afterCookie = 0, epoch = LIVE): Generator<Entry> {
    let page = this.listed.all(parent, afterCookie, epoch, epoch);
    while (page.length > 0) {
      for (const [name, ino, cookie] of page) yield { name, ino, cookie };
      const last = page[63];
      page = last ? this.listed.all(parent, last[2], epoch, epoch) : [];
    }
  }

  put(parent: number, name: Buffer, ino: number, cookie: number): void {
    this.versions.preserve([parent, name]);
    this.versions.table.putCells([parent, name, 0, this.versions.epochs.current, ino, cookie], 'pool');
  }

  remove(parent: number, name: Buffer): void {
    this.versions.remove([parent, name]);
  }
}
