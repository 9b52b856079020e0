import { ValueWriter } from '../codec/values.js';
import { ChangeLog } from './changes.js';
import { readChanges } from './compressed-changes.js';
import type { Database } from './database.js';
import { Documents } from './documents.js';
import { Entries } from './entries.js';
import { Extents } from './extents.js';
import { ChunkIndex } from './hashes/chunk-index.js';
import { UnitDigests } from './hashes/digests.js';
import { Inodes } from './inodes.js';
import { DueList, Garbage, SparseList } from './queues.js';
import type { Change } from './schema.js';
import { SHAPES, type TableShape } from './schema.js';
import type { Counters, Settings, State, StoreEntry } from './settings.js';
import { ShareList } from './shares.js';
import { Role, Stripes } from './stripes.js';
import { Table } from './table.js';
import { Epochs, Versioned } from './versions.js';

/** A store, or one member of a swarm. */
export interface HolderRow {
  id: number;
  storeId: string;
  member: string | null;
}

export interface SegmentRow {
  number: number;
  key: Buffer;
}

export class KeyList {
  readonly changes = new ChangeLog();
  /** The next free number of each kind. Change them freely: `flush` writes them. */
  readonly counters: Counters = { ino: 1, cookie: 3, stripe: 1, files: 0, epoch: 1, cut: 1 };
  readonly settings: Documents<Settings>;
  readonly state: Documents<State>;
  /** By the store's id, in hex. */
  readonly stores: Documents<Record<string, StoreEntry>>;
  readonly holders: Table<HolderRow>;
  readonly stripes: Stripes;
  readonly digests: UnitDigests;
  readonly garbage: Garbage;
  readonly epochs: Epochs;
  readonly inodes: Inodes;
  readonly entries: Entries;
  readonly extents: Extents;
  readonly shares: ShareList;
  readonly chunks: ChunkIndex;
  /** The journal's files. */
  readonly segments: Table<SegmentRow>;
  /** Stripes marked for rekeying. */
  readonly moves: DueList;
  /** Files that were overwritten in small pieces. */
  readonly fragmented: DueList;
  readonly sparse: SparseList;
  private readonly tables = new Map<number, Table<object>>();
  private savedCounters: Counters | undefined;

  constructor(readonly database: Database) {
    this.settings = new Documents(this.table(SHAPES.settings));
    this.stores = new Documents(this.table(SHAPES.stores));
    this.holders = this.table(SHAPES.holders);
    this.stripes = new Stripes(this.table(SHAPES.stripes));
    this.digests = new UnitDigests(this.settings);
    this.garbage = new Garbage(this.table(SHAPES.garbage));
    this.epochs = new Epochs(this.table(SHAPES.snapshots), this.counters);
    this.inodes = new Inodes(new Versioned(this.table(SHAPES.inodes), this.epochs));
    this.entries = new Entries(new Versioned(this.table(SHAPES.entries), this.epochs), (inos) =>
      this.inodes.fetchAhead(inos),
    );
    this.extents = new Extents(new Versioned(this.table(SHAPES.extents), this.epochs));
    this.chunks = new ChunkIndex(this.extents);
    this.shares = new ShareList(this.table(SHAPES.shares));
    this.state = new Documents(this.table(SHAPES.state));
    this.segments = this.table(SHAPES.segments);
    this.moves = new DueList(this.table(SHAPES.moves));
    this.fragmented = new DueList(this.table(SHAPES.fragmented));
    this.sparse = new SparseList(this.table(SHAPES.sparse));
    this.load();
  }

  /** The volume's. */
  get format(): number {
    return this.settings.get('saving') ? 2 : 1;
  }

  /** Reads what is kept in memory. Call again after `replay`. */
  load(): void {
    for (const table of this.tables.values()) table.load();
    for (const part of [this.settings, this.stores, this.shares, this.state, this.epochs, this.stripes]) part.load();
    if (this.settings.get('saving')) this.database.widen();
    this.savedCounters = this.settings.get('counters');
    Object.assign(this.counters, this.savedCounters);
  }

  /** Turns what was changed in memory into rows. */
  flush(): void {
    this.inodes.flush();
    const { counters, savedCounters } = this;
    if ((Object.keys(counters) as (keyof Counters)[]).some((name) => counters[name] !== savedCounters?.[name])) {
      this.savedCounters = { ...counters };
      this.settings.set('counters', this.savedCounters, 'quiet');
    }
  }

  /** Applies the whole changes at the start of `bytes` that are wanted, and returns the bytes that follow them. */
  replay(bytes: Buffer, subject: string, isWanted?: (change: Change) => boolean): Buffer {
    return readChanges(bytes, subject, (change) => {
      if (isWanted?.(change) !== false) this.tables.get(change.shape.number)?.replay(change);
    });
  }

  /** Every replicated row, as changes. With the changes made meanwhile applied after them, they are whole. */
  *checkpoint(): Generator<Buffer> {
    for (const table of this.tables.values()) {
      if (table.shape.local) continue;
      for (const page of table.pages(table.shape === SHAPES.stripes ? `role != ${Role.replica}` : 'TRUE')) {
        const writer = new ValueWriter();
        for (const row of page) writer.value(table.changeFor(row));
        yield writer.bytes();
      }
    }
  }

  private table<Row extends object>(shape: TableShape): Table<Row> {
    const table = new Table<Row>(this.database, this.changes, shape);
    this.tables.set(shape.number, table);
    return table;
  }
}

/** Notes that a holder's units must be read, from this draw on, before they are counted on. */
export function suspect({ state }: KeyList, holder: number, fromDraw: number): void {
  const suspects = state.get('suspects') ?? {};
  state.set('suspects', { ...suspects, [holder]: Math.min(fromDraw, suspects[holder] ?? fromDraw) });
}

/** Notes that a holder has lost some object, and so may have lost units of files too. */
export function doubt({ state }: KeyList, holder: number): void {
  const doubted = state.get('doubted') ?? [];
  if (!doubted.includes(holder)) state.set('doubted', [...doubted, holder]);
}

export function suspectAll(keyList: KeyList, fromDraw: number): void {
  for (const { id } of keyList.holders.rows()) suspect(keyList, id, fromDraw);
}
