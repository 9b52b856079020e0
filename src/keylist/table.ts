import type { ChangeLog, Reach } from './changes.js';
import type { Cell, Database, Query } from './database.js';
import type { Change } from './schema.js';
import { columnNames, type TableShape } from './schema.js';

const PAGE_ROWS = 1000;

/** Every write to the key-list passes through here, so that the journal and the replica miss none. */
export class Table<Row extends object> {
  /** How many commits the file had had when a row was last removed. */
  private lastRemoval = -1;
  private readonly names: string[];
  private readonly keyNames: string[];
  /** By the number of cells. */
  private readonly upserts: ((cells: readonly Cell[]) => number)[] = [];
  private readonly erase: (cells: readonly Cell[]) => number;
  private readonly queries = new Map<string, Query<Row>>();
  private readonly byKey: Query<Row>;

  constructor(
    readonly database: Database,
    private readonly changes: ChangeLog,
    readonly shape: TableShape,
  ) {
    this.names = columnNames(shape);
    this.keyNames = this.names.slice(0, shape.keyLength);
    const isKey = this.keyNames.map((name) => `${name} = ?`).join(' AND ');
    this.erase = database.command(`DELETE FROM ${shape.name} WHERE ${isKey}`);
    this.byKey = this.where(isKey);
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
    return this.byKey.get(...key);
  }

  put(row: Row, reach: Reach = 'pool'): void {
    this.putCells(this.cellsOf(row), reach);
  }

  putCells(cells: readonly Cell[], reach: Reach): void {
    this.upsert(cells);
    this.changes.record([this.shape.number, ...cells], this.shape.local ? 'home' : reach);
  }

  remove(key: readonly Cell[], reach: Reach = 'pool'): void {
    this.lastRemoval = this.database.commits;
    if (this.erase(key) > 0) this.changes.record([-this.shape.number, ...key], this.shape.local ? 'home' : reach);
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
    if (removes) this.lastRemoval = this.database.commits;
    if (removes) this.erase(cells);
    else this.upsert(cells);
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

  private upsert(cells: readonly Cell[]): void {
    const { database, shape } = this;
    if (cells.length > shape.firstLength) database.widen();
    const names = (): string[] => this.names.slice(0, cells.length);
    this.upserts[cells.length] ??= database.command(
      `INSERT OR REPLACE INTO ${shape.name} (${names().join()}) VALUES (${names().fill('?').join()})`,
    );
    this.upserts[cells.length]?.(cells);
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
