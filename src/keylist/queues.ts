/** The tables of work that is owed. */
import type { Query } from './database.js';
import type { Table } from './table.js';

export interface DueRow {
  id: number;
  dueMs: number;
}

/** Stripes or files, each with a time from which it is due. */
export class DueList {
  readonly count: () => number;
  readonly countDue: (byMs: number) => number;
  private readonly earliest: Query<DueRow>;

  constructor(private readonly table: Table<DueRow>) {
    this.count = table.counter();
    this.countDue = table.counter('dueMs <= ?');
    this.earliest = table.where('dueMs <= ? ORDER BY dueMs LIMIT ?');
  }

  has(id: number): boolean {
    return this.table.get(id) !== undefined;
  }

  isDue(id: number, byMs: number): boolean {
    return (this.table.get(id)?.dueMs ?? Number.POSITIVE_INFINITY) <= byMs;
  }

  set(id: number, dueMs: number): void {
    this.table.put({ id, dueMs });
  }

  remove(id: number): void {
    this.table.remove([id]);
  }

  due(byMs: number, limit: number): number[] {
    return this.earliest.all(byMs, limit).map(({ id }) => id);
  }

  *all(): Generator<number> {
    for (const { id } of this.table.rows()) yield id;
  }
}

/** The holder of a unit that may have been put on any store, or on none. */
export const ANYWHERE = 0;

export interface GarbageRow {
  holder: number;
  token: Buffer;
  /** The first cut of the replica that does not need the unit. */
  cut: number;
  dueMs: number;
}

/** Units to delete. Tokens are random, so the order of the key is a shuffle. */
export class Garbage {
  readonly count: () => number;
  private readonly dueOn: Query<GarbageRow>;
  private readonly afterHolder: Query<GarbageRow>;

  constructor(private readonly table: Table<GarbageRow>) {
    this.count = table.counter();
    this.dueOn = table.where('holder = ? AND cut <= ? AND dueMs <= ? LIMIT ?');
    this.afterHolder = table.where('holder > ? ORDER BY holder LIMIT 1');
  }

  add(row: GarbageRow): void {
    this.table.put(row, 'chore');
  }

  /** Hands a deletion that is already due on to one holder. */
  assign(row: GarbageRow, holder: number): void {
    this.table.put({ ...row, holder }, 'quiet');
  }

  /** Quiet, because deleting a unit twice does no harm. */
  remove({ holder, token }: GarbageRow): void {
    this.table.remove([holder, token], 'quiet');
  }

  holders(): number[] {
    const holders: number[] = [];
    for (let row = this.afterHolder.get(-1); row; row = this.afterHolder.get(row.holder)) holders.push(row.holder);
    return holders;
  }

  due(holder: number, confirmedCut: number, byMs: number, limit: number): GarbageRow[] {
    return this.dueOn.all(holder, confirmedCut, byMs, limit);
  }

  all(): Generator<GarbageRow> {
    return this.table.rows();
  }
}

export interface SparseRow {
  stripe: number;
  /** Only stripes with one owner may be merged. It is 0 unless packing is off. */
  owner: number;
  liveBytes: number;
}

/** Stripes that are less than half full of live bytes. */
export class SparseList {
  private readonly wasteful: Query<{ owner: number }>;
  private readonly emptiest: Query<SparseRow>;

  constructor(private readonly table: Table<SparseRow>) {
    this.wasteful = table.database.query(
      'SELECT owner FROM sparse GROUP BY owner HAVING count(*) - ceil(total(liveBytes) / ?) >= ? LIMIT 1',
    );
    this.emptiest = table.where('owner = ? ORDER BY liveBytes LIMIT ?');
  }

  set(row: SparseRow): void {
    this.table.put(row);
  }

  remove(stripe: number): void {
    this.table.remove([stripe]);
  }

  /** Stripes to merge, if doing so frees at least `gain` of them. */
  worthMerging(capacityBytes: number, gain: number, limit: number): SparseRow[] {
    const group = this.wasteful.get(capacityBytes, gain);
    return group ? this.emptiest.all(group.owner, limit) : [];
  }
}
