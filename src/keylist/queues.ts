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

  /** For times that were taken from a clock that was ahead. */
  bringForward(toMs: number): void {
    for (const { id } of this.table.rows('dueMs > ?', toMs)) this.set(id, toMs);
  }

  *all(): Generator<number> {
    for (const { id } of this.table.rows()) yield id;
  }
}

/** The holder of a unit that may have been put on any store, or on none. */
export const ANYWHERE = 0;

/** The `cut` of a unit that no head has ever named. */
export const NEVER_NAMED = 0;
/** The `dueMs` of the replica's own units. */
export const OF_REPLICA = 0;
/** The `dueMs` of a share of a master key that was replaced. Its deletion is never given up. */
export const OF_OLD_KEY = -1;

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
  /** How many units of files wait for a cut after this one. */
  readonly countAfter: (cut: number) => number;
  /** The same, on one holder. */
  readonly countOnAfter: (holder: number, cut: number) => number;
  /** How many units of files a holder is to delete. */
  readonly countOn: (holder: number) => number;
  private readonly dueOn: Query<GarbageRow>;
  private readonly afterHolder: Query<GarbageRow>;

  constructor(private readonly table: Table<GarbageRow>) {
    this.count = table.counter();
    this.countAfter = table.counter(`cut > ? AND holder != ${ANYWHERE} AND dueMs != ${OF_REPLICA}`);
    this.countOnAfter = table.counter(`holder = ? AND cut > ? AND dueMs != ${OF_REPLICA}`);
    this.countOn = table.counter(`holder = ? AND cut != ${NEVER_NAMED} AND dueMs != ${OF_REPLICA}`);
    this.dueOn = table.where(`holder = ? AND cut <= iif(dueMs = ${OF_REPLICA}, ?, ?) AND dueMs <= ? LIMIT ?`);
    this.afterHolder = table.where('holder > ? ORDER BY holder LIMIT 1');
  }

  add(row: GarbageRow): void {
    this.table.put(row, row.cut === NEVER_NAMED ? 'quiet' : 'chore');
  }

  /** Hands a deletion that is already due on to one holder. */
  assign(row: GarbageRow, holder: number): void {
    this.table.put({ ...row, holder }, 'quiet');
  }

  /** Deleting a unit twice does no harm. An old replica has too many to be worth telling the pool of. */
  remove({ holder, token, dueMs }: GarbageRow): void {
    this.table.remove([holder, token], dueMs === OF_REPLICA ? 'home' : 'quiet');
  }

  holders(): number[] {
    const holders: number[] = [];
    for (let row = this.afterHolder.get(-1); row; row = this.afterHolder.get(row.holder)) holders.push(row.holder);
    return holders;
  }

  /** Those that have yet to delete something that this cut does not need. */
  holdersOwing(cut: number): number[] {
    return this.holders().filter(
      (id) => this.due(id, { replica: cut, files: cut }, Number.MAX_SAFE_INTEGER, 1).length > 0,
    );
  }

  /** What these cuts do not need, of the replica's units and of files'. */
  due(holder: number, cuts: { replica: number; files: number }, byMs: number, limit: number): GarbageRow[] {
    return this.dueOn.all(holder, cuts.replica, cuts.files, byMs, limit);
  }

  get(holder: number, token: Buffer): GarbageRow | undefined {
    return this.table.get(holder, token);
  }

  /** For a unit that turns out to be needed. */
  cancel(holder: number, token: Buffer): void {
    this.table.remove([holder, token]);
  }

  /** For times that were taken from a clock that was ahead. */
  bringForward(toMs: number): void {
    for (const row of this.table.rows('dueMs > ?', toMs)) this.table.put({ ...row, dueMs: toMs }, 'quiet');
  }

  /** What a holder must keep until a cut after this one. */
  after(holder: number, cut: number): Generator<GarbageRow> {
    return this.table.rows('holder = ? AND cut > ?', holder, cut);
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

/** The most of a stripe that may be alive for a merge to be of use. */
export const SPARSE_SHARE = 7 / 8;

/** Stripes with less than that. */
export class SparseList {
  private readonly wasteful: Query<{ owner: number }>;
  private readonly emptiest: Query<SparseRow>;

  constructor(private readonly table: Table<SparseRow>) {
    this.wasteful = table.database.query(
      'SELECT owner FROM sparse WHERE liveBytes < ? GROUP BY owner HAVING count(*) - ceil(total(liveBytes) / ?) >= ?',
    );
    this.emptiest = table.where('owner = ? AND liveBytes < ? ORDER BY liveBytes');
  }

  set(row: SparseRow): void {
    this.table.put(row);
  }

  remove(stripe: number): void {
    this.table.remove([stripe]);
  }

  /** Of the stripes that may move and are less than `share` alive, those to merge if doing so frees at least `gain` of them, emptiest first. */
  worthMerging(capacityBytes: number, share: number, gain: number, mayMove: (stripe: number) => boolean): SparseRow[] {
    for (const { owner } of this.wasteful.all(share * capacityBytes, capacityBytes, gain)) {
      const rows = this.emptiest.all(owner, share * capacityBytes).filter(({ stripe }) => mayMove(stripe));
      const liveBytes = rows.reduce((sum, row) => sum + row.liveBytes, 0);
      if (rows.length - Math.ceil(liveBytes / capacityBytes) >= gain) return rows;
    }
    return [];
  }
}
