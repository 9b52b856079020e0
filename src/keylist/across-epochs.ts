/**
 * Questions about several states of the tree at once. They rest on one fact: a change of a file's bytes, or of a
 * folder's names, also changes its inode. Inodes that are changed in memory must have been flushed.
 */
import { constants } from 'node:fs';
import type { Query } from './database.js';
import { storedBytesSql } from './extent.js';
import type { KeyList } from './keylist.js';
import { type Version, VISIBLE } from './versions.js';

/** Going through them holds up other work for about a hundredth of a second. */
const INODES_AT_ONCE = 10_000;
const PAGE_ROWS = 1000;
const MAP_CELLS = 4096;
const IN_RANGE = 'ino >= ? AND ino < ?';
const IN_LIST = 'IN (SELECT value FROM json_each(?))';
const IS_DIRECTORY = `(mode & ${constants.S_IFMT}) = ${constants.S_IFDIR}`;

export const isVisible = ({ born, died }: Version, epoch: number): boolean =>
  born <= epoch && (died === 0 || died > epoch);

export interface FileTotals extends Version {
  readonly files: number;
  readonly sizeBytes: number;
}

export interface NameRow extends Version {
  readonly name: Buffer;
  readonly ino: number;
  readonly isDirectory: 0 | 1;
}

export interface Named {
  readonly parent: number;
  readonly name: Buffer;
}

export interface Span extends Version {
  readonly at: number;
  readonly length: number;
}

export class AcrossEpochs {
  private readonly spans: Query<Span>;
  private readonly longest: Query<{ length: number }>;
  private readonly names: Query<readonly [name: Buffer, ino: number, born: number, died: number, isDirectory: 0 | 1]>;

  constructor(private readonly keyList: KeyList) {
    const { database } = keyList;
    this.spans = database.query(
      (
        format,
      ) => `SELECT at, ${storedBytesSql(format)} AS length, born, died FROM json_each(?) AS stretch CROSS JOIN extents
       WHERE stripe = ? AND at > stretch.value ->> 0 AND at < stretch.value ->> 1
         AND instr(substr(?, (at >> ?) + 1, (${storedBytesSql(format)} >> ?) + 2), x'01') ORDER BY at`,
    );
    this.longest = database.query(
      (format) => `SELECT max(${storedBytesSql(format)}) AS length FROM extents WHERE stripe = ?`,
    );
    this.names = database.listQuery(
      `SELECT name, ino, born, died, (SELECT ${IS_DIRECTORY} FROM inodes WHERE inodes.ino = entries.ino) AS isDirectory
       FROM entries WHERE parent = ? AND (name, died) > (?, ?) ORDER BY name, died LIMIT ${PAGE_ROWS}`,
    );
  }

  /** The inodes of the older epoch that the newer has in another state, or not at all. In pages. */
  *changedInodes(older: number, newer: number): Generator<number[]> {
    const query = this.keyList.database.query<{ ino: number }>(
      `SELECT ino FROM inodes WHERE ${IN_RANGE} AND died > 0 AND died > ? AND died <= ? AND born <= ?`,
    );
    for (const range of this.ranges()) yield query.all(...range, older, newer, older).map(({ ino }) => ino);
  }

  /** The names of these inodes, and those that only one of the epochs has. It reads every name once. */
  changedNames(inos: readonly number[], older: number, newer: number): Named[] {
    return this.keyList.database
      .query<Named>(
        `SELECT parent, name FROM entries
         WHERE ino ${IN_LIST} OR ((died > 0 OR born > ?) AND (${VISIBLE}) != (${VISIBLE}))`,
      )
      .all(JSON.stringify(inos), older, older, older, newer, newer);
  }

  /** The names that these inodes have in these folders. */
  namesOf(inos: readonly number[], folders: readonly number[]): Named[] {
    return this.keyList.database
      .query<Named>(`SELECT parent, name FROM entries WHERE parent ${IN_LIST} AND ino ${IN_LIST}`)
      .all(JSON.stringify(folders), JSON.stringify(inos));
  }

  /** In pages: what all but directories come to, by their span of life, and the stripes that old extents point to. */
  *totals(): Generator<{ totals: FileTotals[]; oldExtents: (Span & { stripe: number })[] }> {
    const { database } = this.keyList;
    const isCounted = `${IN_RANGE} AND NOT ${IS_DIRECTORY} AND nlink > 0`;
    const first = database.query<{ born: number }>(`SELECT born FROM inodes WHERE ${isCounted} AND died = 0 LIMIT 1`);
    // Neighbours were mostly made together. Summing those at once, and listing the rest, spares the sorting of GROUP BY.
    const isUsual = 'born = ? AND died = 0';
    const sums = database.query<{ files: number; sizeBytes: number; rest: string | null }>(
      `SELECT total(nlink) FILTER (WHERE ${isUsual}) AS files, total(sizeBytes) FILTER (WHERE ${isUsual}) AS sizeBytes,
         group_concat(format('[%d,%d,%d,%d,%d]', ino, born, died, nlink, sizeBytes)) FILTER (WHERE NOT (${isUsual})) AS rest
       FROM inodes WHERE ${isCounted}`,
    );
    const oldExtents = database.query<Span & { stripe: number }>(
      (format) =>
        `SELECT stripe, at, ${storedBytesSql(format)} AS length, born, died FROM extents WHERE died > 0 AND ino ${IN_LIST}`,
    );
    for (const range of this.ranges()) {
      const born = first.get(...range)?.born ?? 0;
      const { files = 0, sizeBytes = 0, rest } = sums.get(born, born, born, ...range) ?? {};
      const rows = JSON.parse(`[${rest ?? ''}]`) as [
        ino: number,
        born: number,
        died: number,
        files: number,
        sizeBytes: number,
      ][];
      const others = rows.map(([, born, died, files, sizeBytes]) => ({ born, died, files, sizeBytes }));
      const old = rows.filter(([, , died]) => died > 0).map(([ino]) => ino);
      yield {
        totals: [{ born, died: 0, files, sizeBytes }, ...others],
        oldExtents: oldExtents.all(JSON.stringify(old)),
      };
    }
  }

  /**
   * In order, the extents of every epoch that overlap these spans of a stripe, and some that lie near them. A pack may
   * have thousands of others. SQLite looks only where the longest could reach them from, and
   * there passes the others by with a map of the stripe, in which the spans' cells are 1.
   */
  spansNear(stripe: number, spans: readonly Span[]): Span[] {
    const end = spans.reduce((most, { at, length }) => Math.max(most, at + length), 1);
    const shift = Math.max(0, Math.ceil(Math.log2(end / MAP_CELLS)));
    const map = Buffer.alloc(MAP_CELLS + 1);
    const cellOf = (at: number): number => Math.floor(at / 2 ** shift);
    for (const { at, length } of spans) map.fill(1, cellOf(at), cellOf(at + length) + 1);
    const [reach, stretches] = [this.longest.get(stripe)?.length ?? 0, [] as [after: number, before: number][]];
    for (const { at, length } of spans.toSorted((a, b) => a.at - b.at)) {
      const last = stretches.at(-1);
      if (last && at - reach < last[1]) last[1] = Math.max(last[1], at + length);
      else stretches.push([at - reach, at + length]);
    }
    return this.spans.all(JSON.stringify(stretches), stripe, map, shift, shift);
  }

  /** The names that a folder has in any epoch, in the order of their bytes. */
  *namesIn(folder: number): Generator<NameRow> {
    for (let page = this.names.all(folder, Buffer.alloc(0), 0); page.length > 0; ) {
      for (const [name, ino, born, died, isDirectory] of page) yield { name, ino, born, died, isDirectory };
      const last = page[PAGE_ROWS - 1];
      page = last ? this.names.all(folder, last[0], last[3]) : [];
    }
  }

  private *ranges(): Generator<[from: number, to: number]> {
    const next = this.keyList.database.query<{ ino: number | null }>(
      'SELECT min(ino) AS ino FROM inodes WHERE ino >= ?',
    );
    for (let from = next.get(0)?.ino; typeof from === 'number'; from = next.get(from + INODES_AT_ONCE)?.ino)
      yield [from, from + INODES_AT_ONCE];
  }
}
