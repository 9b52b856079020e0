import { ScarfsError } from '../errors.js';
import type { Reach } from './changes.js';
import type { Cell, Query } from './database.js';
import { COUNT_WHOLE_SQL } from './schema.js';
import type { Table } from './table.js';

export const Role = { own: 0, pack: 1, replica: 2 } as const;
export type Role = (typeof Role)[keyof typeof Role];

/** Where the units of a stripe are. */
export interface Placement {
  readonly k: number;
  readonly n: number;
  readonly locationKey: Buffer;
  /** Null while the stripe waits in the journal. */
  readonly iv: Buffer | null;
  /**
   * One per link of the chain: n units, then any decoys. A holder's id; minus the id if the unit is
   * missing there but must still be deleted; 0 if it was never put.
   */
  readonly holders: readonly number[];
  readonly draw: number;
}

/** The bytes at an id never change, though a move gives them a new placement. Ids are not reused. */
export interface Stripe extends Placement {
  readonly id: number;
  readonly role: Role;
  /** The inode of an own stripe, or the cut that wrote a replica stripe. */
  readonly owner: number;
  readonly sizeBytes: number;
  readonly writtenMs: number;
  /** zstd's level when it was filled, or 0 if it was only deduplicated. Absent if neither was on. */
  readonly level?: number | null;
}

export interface StripeRow extends Omit<Stripe, 'holders'> {
  readonly holders: Buffer;
  readonly missing: number;
}

export function heldUnits({ holders, n }: Placement): number {
  let held = 0;
  for (let index = 0; index < n; index++) if ((holders[index] ?? 0) > 0) held++;
  return held;
}

/** Whether a stripe still lies where it was seen. A follower numbers the replica's stripes anew, so the draw may mislead. */
export function isUnmoved(now: Placement | undefined, seen: Placement): now is Placement {
  return now?.draw === seen.draw && (now.iv && seen.iv ? now.iv.equals(seen.iv) : now.iv === seen.iv);
}

function toRow(stripe: Stripe): StripeRow {
  const holders = Buffer.allocUnsafe(4 * stripe.holders.length);
  for (const [index, holder] of stripe.holders.entries()) holders.writeInt32BE(holder, 4 * index);
  return { ...stripe, holders, missing: stripe.n - heldUnits(stripe) };
}

function holdersIn(bytes: Buffer): number[] {
  if (bytes?.length % 4 !== 0) {
    throw new ScarfsError('damaged', "The key-list is damaged: a stripe's list of holders is cut short.");
  }
  const holders: number[] = [];
  for (let at = 0; at < bytes.length; at += 4) holders.push(bytes.readInt32BE(at));
  return holders;
}

export function stripeOf(row: StripeRow): Stripe {
  return { ...row, holders: holdersIn(row.holders) };
}

/** Stripes that lie on the same holders in the same way. */
export interface Alike extends Pick<Stripe, 'holders' | 'k' | 'n' | 'role'> {
  readonly count: number;
}

const RECENT_STRIPES = 256;
const PAGE_GROUPS = 1000;

export class Stripes {
  readonly count: () => number;
  /** Grows with every change to the replica's stripes. */
  replicaChanges = 0;
  private readonly recent = new Map<number, Stripe>();
  private readonly fileIds: Query<{ id: number }>;
  private readonly between: Query<number>;

  constructor(private readonly table: Table<StripeRow>) {
    this.count = table.counter();
    this.between = table.database.cellQuery(
      `SELECT id FROM stripes WHERE id >= ? AND id < ? AND role != ${Role.replica}`,
    );
    this.fileIds = table.database.query(
      `SELECT id FROM stripes WHERE id >= ? AND iv IS NOT NULL AND role != ${Role.replica} ORDER BY id LIMIT ?`,
    );
  }

  get(id: number): Stripe | undefined {
    const known = this.recent.get(id);
    if (known) return known;
    const row = this.table.get(id);
    if (!row) return undefined;
    if (this.recent.size >= RECENT_STRIPES) this.recent.clear();
    const stripe = stripeOf(row);
    this.recent.set(id, stripe);
    return stripe;
  }

  /** The first ids from this one on, of stripes in the pool that hold bytes of files. */
  idsOfFiles(fromId: number, limit: number): number[] {
    return this.fileIds.all(fromId, limit).map(({ id }) => id);
  }

  /** The replica cannot list its own stripes, or writing it would never end. Heads point to them. */
  put(stripe: Stripe, reach: Reach = 'pool'): void {
    this.recent.delete(stripe.id);
    if (stripe.role === Role.replica) this.replicaChanges++;
    this.table.put(toRow(stripe), stripe.role === Role.replica ? 'home' : reach);
  }

  remove(stripe: Stripe): void {
    this.recent.delete(stripe.id);
    if (stripe.role === Role.replica) this.replicaChanges++;
    this.table.remove([stripe.id], stripe.role === Role.replica ? 'home' : 'chore');
  }

  /** After rows were changed behind the cache. */
  load(): void {
    this.recent.clear();
    this.replicaChanges++;
  }

  get hasUncommittedRemovals(): boolean {
    return this.table.hasUncommittedRemovals;
  }

  largestId(): number {
    return this.table.largest('id');
  }

  changeFor(stripe: Stripe): Cell[] {
    return this.table.changeFor(toRow(stripe));
  }

  /** Of all but the replica's. */
  countBesideReplica(): number {
    return this.sum(`count * (role != ${Role.replica})`, `role != ${Role.replica}`);
  }

  /** The same, from one id up to another. */
  idsBetween(from: number, to: number): number[] {
    return this.between.all(from, to);
  }

  /** Those that are in the pool, decoys aside. */
  countUnits(): number {
    return this.sum('count * n', 'n - missing');
  }

  /** Those that are not known to lack a unit, in pages. */
  *whole(): Generator<Alike[]> {
    const query = this.table.database.query<Omit<Alike, 'holders'> & { holders: Buffer }>(
      `SELECT * FROM ${this.wholeCounts()} WHERE (holders, k, n, role) > (?, ?, ?, ?)
       ORDER BY holders, k, n, role LIMIT ${PAGE_GROUPS}`,
    );
    for (let page = query.all(Buffer.alloc(0), 0, 0, 0); page.length > 0; ) {
      yield page.map((row) => ({ ...row, holders: holdersIn(row.holders) }));
      const last = page[PAGE_GROUPS - 1];
      page = last ? query.all(last.holders, last.k, last.n, last.role) : [];
    }
  }

  /** The others in the pool. */
  notWhole(): Generator<Stripe> {
    return this.matching('missing > 0 AND iv IS NOT NULL');
  }

  *idPages(): Generator<number[]> {
    for (const page of this.table.pages()) yield page.map(({ id }) => id);
  }

  /** In the pool, and drawn at or after `fromDraw`. */
  placed(fromDraw = 0): Generator<Stripe> {
    return this.matching('iv IS NOT NULL AND draw >= ?', fromDraw);
  }

  /** Of files, in the pool, with fewer than n units. */
  short(): Generator<Stripe> {
    return this.matching(`missing > 0 AND iv IS NOT NULL AND role != ${Role.replica}`);
  }

  waiting(): Generator<Stripe> {
    return this.matching('missing > 0 AND iv IS NULL');
  }

  /** A time in the future was taken from a wrong clock, and says nothing of a stripe's age. */
  writtenOutside(fromMs: number, toMs: number): Generator<Stripe> {
    return this.matching('iv IS NOT NULL AND (writtenMs < ? OR writtenMs > ?)', fromMs, toMs);
  }

  codedOtherThan(k: number, n: number): Generator<Stripe> {
    return this.matching(`iv IS NOT NULL AND role != ${Role.replica} AND (k != ? OR n != ?)`, k, n);
  }

  /** Of files, and filled with less effort than this. */
  belowLevel(level: number): Generator<Stripe> {
    return this.matching(
      `iv IS NOT NULL AND role != ${Role.replica} AND owner >= 0 AND coalesce(level, -1) < ?`,
      level,
    );
  }

  ofReplica(): Generator<Stripe> {
    return this.matching(`role = ${Role.replica}`);
  }

  /** A home that an earlier version made lacks the table, and is only slower. */
  private wholeCounts(): string {
    this.table.drain();
    return this.table.database.hasTable('whole_counts') ? 'whole_counts' : `(${COUNT_WHOLE_SQL})`;
  }

  private sum(ofWhole: string, ofShort: string): number {
    const sql = `SELECT (SELECT total(${ofWhole}) FROM ${this.wholeCounts()}) + (SELECT total(${ofShort}) FROM stripes WHERE missing > 0)`;
    return this.table.database.cellQuery<number>(sql).get() ?? 0;
  }

  private *matching(condition: string, ...cells: Cell[]): Generator<Stripe> {
    for (const row of this.table.rows(condition, ...cells)) yield stripeOf(row);
  }
}
