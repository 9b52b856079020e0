import type { Query } from './database.js';
import type { KeyList } from './keylist.js';

/** The rest of a larger folder is looked at name by name, which bounds the memory. */
const MAX_NAMES = 50_000;

export type Stamped = readonly [ino: number, stamp: number, ctimeS: number, ctimeNs: number, usedBytes: number];

/** Reads a folder at a time, as one text. A row for each file would be most of the cost of a backup that changes nothing. */
export class Stamps {
  private readonly stamped: Query<{ json: string | null }>;
  readonly countNames: (folder: number) => number;

  constructor(private readonly keyList: KeyList) {
    this.countNames = keyList.entries.versions.table.counter('parent = ? AND died = 0');
    this.stamped = keyList.database.query(
      `SELECT '[' || group_concat(row) || ']' AS json FROM (
         SELECT format('["%s",[%d,%d,%d,%d,%d]]', hex(name), i.ino, i.parent, ctimeS, ctimeNs, usedBytes) AS row
         FROM entries e JOIN inodes i ON i.ino = e.ino AND i.died = 0
         WHERE e.parent = ? AND e.died = 0 AND nlink = 1 AND i.parent != 0 LIMIT ${MAX_NAMES})`,
    );
  }

  /** The live files of a folder that have a stamp and no other name, by their names in upper-case hex. */
  in(folder: number): Map<string, Stamped> {
    this.keyList.inodes.flush();
    return new Map(JSON.parse(this.stamped.get(folder)?.json ?? '[]') as [string, Stamped][]);
  }
}
