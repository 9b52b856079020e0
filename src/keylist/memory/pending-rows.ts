import type { Cell, Database } from '../database.js';
import { columnNames, type TableShape } from '../schema.js';

const MAX_ROWS = 4096;
/** Few rows of a checkpoint come twice, and those that wait for long are work for the garbage collector. */
const MAX_ROWS_WHILE_FILLING = 256;
const ROWS_IN_STATEMENT = 16;

type Command = (cells: readonly Cell[]) => number;

/**
 * The changes of one table that SQLite has yet to see. It takes a row several times as fast in a batch, and of a row that
 * changes again and again it gets only the last form. The database drains this before any statement that names the table.
 */
export class PendingRows {
  /** A whole row, or only the key of one that is removed. */
  private rows = new Map<Cell | undefined, readonly Cell[]>();
  private readonly commands = new Map<number, Command>();

  constructor(
    private readonly database: Database,
    private readonly shape: TableShape,
  ) {
    database.drainFirst(shape.name, () => this.drain());
  }

  /** Null if the row is removed, and undefined if SQLite knows. */
  get(key: readonly Cell[]): readonly Cell[] | null | undefined {
    const cells = this.rows.size > 0 ? this.rows.get(this.idOf(key)) : undefined;
    return cells?.length === this.shape.keyLength ? null : cells;
  }

  /** The buffers among the cells must stay as they are. */
  set(cells: readonly Cell[]): void {
    const most = this.database.isFilling ? MAX_ROWS_WHILE_FILLING : MAX_ROWS;
    if (this.rows.set(this.idOf(cells), cells).size >= most) this.drain();
  }

  /** Removes a row that is not pending, and says whether it was there. */
  eraseNow(key: readonly Cell[]): boolean {
    return this.command(key.length, 1)(key) > 0;
  }

  drain(): void {
    if (this.rows.size === 0) return;
    const byLength: (readonly Cell[])[][] = [];
    for (const cells of this.rows.values()) if (!byLength[cells.length]?.push(cells)) byLength[cells.length] = [cells];
    // A map that is cleared keeps its rows alive until a full garbage collection.
    this.rows = new Map();
    byLength.forEach((rows, length) => {
      const batched = length === this.shape.keyLength ? 0 : rows.length - (rows.length % ROWS_IN_STATEMENT);
      for (let at = 0; at < batched; at += ROWS_IN_STATEMENT)
        this.command(length, ROWS_IN_STATEMENT)(([] as Cell[]).concat(...rows.slice(at, at + ROWS_IN_STATEMENT)));
      for (const cells of rows.slice(batched)) this.command(length, 1)(cells);
    });
  }

  /** No key has two cells that could hold a space. */
  private idOf(cells: readonly Cell[]): Cell | undefined {
    const { keyLength } = this.shape;
    if (keyLength === 1) return cells[0];
    let id = '';
    for (let index = 0; index < keyLength; index++) {
      const cell = cells[index];
      id += `${typeof cell === 'object' ? cell?.toString('latin1') : cell} `;
    }
    return id;
  }

  private command(length: number, rows: number): Command {
    const id = length * ROWS_IN_STATEMENT + rows;
    let command = this.commands.get(id);
    if (!command) {
      command = this.database.command(this.sqlFor(length, rows), 'undrained');
      this.commands.set(id, command);
    }
    return command;
  }

  private sqlFor(length: number, rows: number): string {
    const { name, keyLength } = this.shape;
    const names = columnNames(this.shape).slice(0, length);
    if (length === keyLength) return `DELETE FROM ${name} WHERE ${names.map((one) => `${one} = ?`).join(' AND ')}`;
    const row = `(${names.map(() => '?').join()})`;
    return `INSERT OR REPLACE INTO ${name} (${names.join()}) VALUES ${Array(rows).fill(row).join()}`;
  }
}
