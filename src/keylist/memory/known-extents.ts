import type { Cell } from '../database.js';
import type { Watcher } from '../table.js';

/** A row of the table of extents. */
type Cells = readonly (Cell | undefined)[];

const [START, DIED, LENGTH] = [1, 2, 4];
/** A file with more is read a range at a time. */
export const MAX_EXTENTS_OF_FILE = 128;
const MAX_ROWS = 16_384;

/** The index of the first row that starts at or after the offset. */
function firstFrom(rows: readonly Cells[], offset: number): number {
  let [low, high] = [0, rows.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((rows[middle]?.[START] as number) < offset) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** All the live extents of the small files that were lately used. */
export class KnownExtents implements Watcher {
  /** In order. Null for a file that has too many. */
  private readonly files = new Map<number, Cells[] | null>();
  private count = 0;

  has(ino: number): boolean {
    return this.files.has(ino);
  }

  /** The rows that overlap a range, unless they are not known. */
  within(ino: number, start: number, end: number): Cells[] | undefined {
    const rows = this.files.get(ino);
    if (!rows) return undefined;
    const first = firstFrom(rows, start);
    const before = rows[first - 1];
    const reaches = before && (before[START] as number) + (before[LENGTH] as number) > start;
    return rows.slice(reaches ? first - 1 : first, firstFrom(rows, end));
  }

  note(ino: number, rows: Cells[] | null): void {
    this.grow(1 + (rows?.length ?? 0));
    this.files.set(ino, rows);
  }

  onChange(cells: Cells, removes: boolean): void {
    const ino = cells[0] as number;
    const rows = cells[DIED] === 0 && this.files.get(ino);
    if (!rows) return;
    const index = firstFrom(rows, cells[START] as number);
    const replaced = rows[index]?.[START] === cells[START] ? 1 : 0;
    if (removes) rows.splice(index, replaced);
    else rows.splice(index, replaced, cells);
    if (rows.length > MAX_EXTENTS_OF_FILE) this.files.set(ino, null);
    this.grow((removes ? 0 : 1) - replaced);
  }

  forget(): void {
    this.files.clear();
    this.count = 0;
  }

  private grow(rows: number): void {
    this.count += rows;
    if (this.count > MAX_ROWS) this.forget();
  }
}
