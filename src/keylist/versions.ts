/**
 * Snapshots copy nothing. A row of the tree carries the epoch it was born in, and `died` 0 while it is
 * live. Changing a row that a snapshot sees first keeps a copy, with the epoch that no longer sees it.
 */
import type { Cell } from './database.js';
import type { Counters } from './settings.js';
import type { Table } from './table.js';

/** The epoch to ask for to see the live tree. */
export const LIVE = Number.MAX_SAFE_INTEGER;

/** Takes the epoch twice. */
export const VISIBLE = 'born <= ? AND (died = 0 OR died > ?)';

export interface Version {
  readonly born: number;
  readonly died: number;
}

export interface SnapshotRow {
  epoch: number;
  name: string;
  createdMs: number;
}

/** The name of a snapshot that lasts while some work needs a tree that stands still. No path leads to it. */
export const HIDDEN = '/';

export class Epochs {
  /** Oldest first. */
  snapshots: SnapshotRow[] = [];

  constructor(
    private readonly table: Table<SnapshotRow>,
    private readonly counters: Counters,
  ) {}

  get current(): number {
    return this.counters.epoch;
  }

  get named(): SnapshotRow[] {
    return this.snapshots.filter(({ name }) => name !== HIDDEN);
  }

  /** 0 if there is no snapshot. */
  get lastFrozen(): number {
    return this.snapshots.at(-1)?.epoch ?? 0;
  }

  load(): void {
    this.snapshots = [...this.table.rows()];
  }

  freeze(name: string, createdMs: number): void {
    this.table.put({ epoch: this.counters.epoch++, name, createdMs });
    this.load();
  }

  forget(epoch: number): void {
    this.table.remove([epoch]);
    this.load();
  }
}

/** A table of the tree. Keys are given without `died`, which is their last column. */
export class Versioned<Row extends Version> {
  constructor(
    readonly table: Table<Row>,
    readonly epochs: Epochs,
  ) {}

  /** Must come before the live row with this key is replaced or removed. */
  preserve(key: readonly Cell[]): void {
    const frozen = this.epochs.lastFrozen;
    if (frozen === 0) return;
    const old = this.table.get(...key, 0);
    if (old && old.born <= frozen) this.table.put({ ...old, died: frozen + 1 });
  }

  /** For a row that is there. */
  remove(key: readonly Cell[]): void {
    this.preserve(key);
    this.table.removeKnown([...key, 0]);
  }

  /** Removes the old rows that no snapshot sees, and yields each. */
  *prune(): Generator<Row> {
    const unseen = 'died > 0 AND NOT EXISTS (SELECT 1 FROM snapshots WHERE epoch >= born AND epoch < died)';
    for (const row of this.table.rows(unseen)) {
      this.table.remove(this.table.keyOf(row));
      yield row;
    }
  }

  /** The live rows that the snapshot does not see. */
  newerThan(epoch: number): Generator<Row> {
    return this.table.rows('died = 0 AND born > ?', epoch);
  }

  /** How many rows `revert` would take away or bring back. */
  countDifferent(epoch: number): number {
    return this.table.counter('(died = 0 AND born > ?) OR (born <= ? AND died > ?)')(epoch, epoch, epoch);
  }

  /** Makes the live rows what they were at `epoch`, and tells `changed` of each that goes or comes. */
  revert(epoch: number, changed: (row: Row) => void): void {
    for (const row of this.newerThan(epoch)) {
      this.remove(this.table.keyOf(row).slice(0, -1));
      changed(row);
    }
    for (const row of this.table.rows('born <= ? AND died > ?', epoch, epoch)) {
      this.table.put({ ...row, born: this.epochs.current, died: 0 });
      changed(row);
    }
  }
}
