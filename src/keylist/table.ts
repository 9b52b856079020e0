import type { ChangeLog, Reach } from './changes.js';
import type { Cell, Database, Draining, Query } from './database.js';
import { PendingRows } from './memory/pending-rows.js';
import type { Change } from './schema.js';
import { columnNames, type TableShape } from './schema.js';

const PAGE_ROWS = 1000;

/** Keeps something in memory in step with a table. */
export interface Watcher {
  /** Of a removal it gets only the key. */
  onChange(cells: readonly Cell[], removes: boolean): void;
  /** Any row may have changed. */
  forget(): void;
}

/** Every write to the key-list passes through here, so that the journal and the replica miss none. */
export class Table<Row extends object> {
  /** How many commits the file had had when a row was last removed. */
  private lastRemoval = -1;
  private readonly names: string[];
  private readonly keyNames: string[];
  private readonly pending: PendingRows;
  private readonly watchers: Watcher[] = [];
  private readonly queries = new Map<string, Query<Row>>();
  private readonly byKey: Query<readonly Cell[]>;

  constructor(
    readonly database: Database,
    private readonly changes: ChangeLog,
    readonly shape: TableShape,
  ) {
    this.names = columnNames(shape);
    this.keyNames = this.names.slice(0, shape.keyLength);
    const isKey = this.keyNames.map((name) => `${name} = ?`).join(' AND ');
    this.pending = new PendingRows(database, shape);
    this.byKey = this.cellsWhere(isKey, 'undrained');
  }

  watch<One extends Watcher>(watcher: One): One {
    this.watchers.push(watcher);
    return watcher;
  }

  /** Hands SQLite the changes that it has yet to see. */
  drain(): void {
    this.pending.drain();
  }

  /** Call when the file has been replaced. */
  load(): void {
    for (const watcher of this.watchers) watcher.forget();
  }

  /** Whether the file still has a row that was removed. */
  get hasUncommittedRemovals(): boolean {
    return this.lastRemoval === this.database.commits;
  }

  where(condition: string): Query<Row> {
    const query =
      this.queries.get(condition) ?? this.database.query<Row>(`SELECT * FROM ${this.shape.name} WHERE ${condition}`);
    this.queries.set(condition, query);
    return query;
  }

  /** Gives each row's cells in the order of the columns. They come as JSON, which takes half the time of the library's way. */
  cellsWhere<Cells extends readonly (Cell | undefined)[]>(condition: string, draining?: Draining): Query<Cells> {
    const { name, columns, firstLength } = this.shape;
    const blobs = [...columns.keys()].filter((index) => columns[index]?.endsWith(' BLOB'));
    const fields = this.names.map((one, index) =>
      blobs.includes(index) ? `iif(${one} IS NULL, NULL, hex(${one}))` : one,
    );
    const query = this.database.cellQuery<string>(
      (format) =>
        `SELECT json_array(${fields.slice(0, format > 1 ? undefined : firstLength)}) FROM ${name} WHERE ${condition}`,
      draining,
    );
    const parse = (json: string): Cells => {
      const cells: Cell[] = JSON.parse(json);
      for (const index of blobs) if (typeof cells[index] === 'string') cells[index] = Buffer.from(cells[index], 'hex');
      return cells as readonly Cell[] as Cells;
    };
    return {
      get(...cells) {
        const json = query.get(...cells);
        return json === undefined ? undefined : parse(json);
      },
      all: (...cells) => query.all(...cells).map(parse),
    };
  }

  /** A function that counts the rows that meet a condition. */
  counter(condition = 'TRUE'): (...cells: Cell[]) => number {
    const query = this.database.query<{ count: number }>(
      `SELECT count(*) AS count FROM ${this.shape.name} WHERE ${condition}`,
    );
    return (...cells) => query.get(...cells)?.count ?? 0;
  }

  /** 0 if there are no rows. */
  largest(column: keyof Row & string): number {
    return (
      this.database.query<{ most: number | null }>(`SELECT max(${column}) AS most FROM ${this.shape.name}`).get()
        ?.most ?? 0
    );
  }

  get(...key: Cell[]): Row | undefined {
    const cells = this.getCells(key);
    if (!cells) return undefined;
    const row: Record<string, Cell> = {};
    for (let index = 0; index < this.names.length; index++) row[this.names[index] as string] = cells[index] ?? null;
    return row as Row;
  }

  getCells(key: readonly Cell[]): readonly Cell[] | undefined {
    if (this.database.failure) throw this.database.failure;
    const cells = this.pending.get(key);
    return cells === undefined ? this.byKey.get(...key) : (cells ?? undefined);
  }

  put(row: Row, reach: Reach = 'pool'): void {
    this.putCells(this.cellsOf(row), reach);
  }

  /** The buffers among the cells must stay as they are. */
  putCells(cells: readonly Cell[], reach: Reach): void {
    this.change(cells, false, reach);
  }

  remove(key: readonly Cell[], reach: Reach = 'pool'): void {
    const cells = this.pending.get(key);
    if (cells === undefined ? this.pending.eraseNow(key) : cells) this.removeKnown(key, reach);
  }

  /** Quicker, and a change even if there is no such row. */
  removeKnown(key: readonly Cell[], reach: Reach = 'pool'): void {
    this.change(key, true, reach);
  }

  keyOf(row: Row): Cell[] {
    return this.cells(row, this.keyNames);
  }

  /** The change that would put this row. */
  changeFor(row: Row): Cell[] {
    return [this.shape.number, ...this.cellsOf(row)];
  }

  /** Repeats a recorded change without recording it again. */
  replay({ cells, removes }: Change): void {
    this.apply(cells, removes);
    this.changes.uncommitted++;
  }

  /** Rows in key order. The table may change between pages. */
  *pages(condition = 'TRUE', ...cells: Cell[]): Generator<Row[]> {
    const key = this.keyNames.join();
    const order = `ORDER BY ${key} LIMIT ${PAGE_ROWS}`;
    const next = this.where(`(${condition}) AND (${key}) > (${this.keyNames.map(() => '?').join()}) ${order}`);
    let page = this.where(`(${condition}) ${order}`).all(...cells);
    while (page.length > 0) {
      const last = page.length === PAGE_ROWS ? this.keyOf(page[PAGE_ROWS - 1] as Row) : null;
      yield page;
      page = last ? next.all(...cells, ...last) : [];
    }
  }

  *rows(condition = 'TRUE', ...cells: Cell[]): Generator<Row> {
    for (const page of this.pages(condition, ...cells)) yield* page;
  }

  private change(cells: readonly Cell[], removes: boolean, reach: Reach): void {
    const { number, local } = this.shape;
    this.database.wholly(() => {
      this.changes.record(removes ? -number : number, cells, local ? 'home' : reach);
      this.apply(cells, removes);
    });
  }

  private apply(cells: readonly Cell[], removes: boolean): void {
    if (removes) this.lastRemoval = this.database.commits;
    if (cells.length > this.shape.firstLength) this.database.widen();
    this.pending.set(cells);
    for (const watcher of this.watchers) watcher.onChange(cells, removes);
  }

  private cellsOf(row: Row): Cell[] {
    const cells = this.cells(row, this.names);
    while (cells.length > this.shape.firstLength && cells.at(-1) === null) cells.pop();
    return cells;
  }

  private cells(row: Row, names: readonly string[]): Cell[] {
    return names.map((name) => (row as Record<string, Cell>)[name] ?? null);
  }
}
