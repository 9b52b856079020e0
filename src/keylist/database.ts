import { existsSync } from 'node:fs';
import Sqlite from 'better-sqlite3-multiple-ciphers';
import { LATEST_FORMAT, requireKnownVersion } from '../codec/label.js';
import { messageOf, ScarfsError } from '../errors.js';
import { SCHEMA_SQL, TO_FORMAT_2_SQL } from './schema.js';

export type Cell = null | number | string | Buffer;

type Sql = string | ((format: number) => string);
type Statement<Row> = Sqlite.Statement<Cell[], Row>;

export interface Query<Row> {
  get(...cells: Cell[]): Row | undefined;
  all(...cells: Cell[]): Row[];
}

/** `undrained` is for a caller who knows that no pending row bears on the statement. */
export type Draining = 'drained' | 'undrained';

const PAGE_BYTES = 4096;
const CACHE_KIB = 32_768;
/** A larger file is not checked when opened, which would delay the mount. Damage then shows when it is met. */
const CHECKED_UP_TO_BYTES = 32 * 1024 * 1024;

/** With a bare parameter that a partial index might depend on, SQLite compiles the statement anew at every run. */
const withOpaqueParameters = (sql: string): string => sql.replaceAll('?', '+?');

function codeOf(error: unknown): string {
  return error instanceof Sqlite.SqliteError ? error.code : '';
}

function classify(error: unknown): ScarfsError {
  if (error instanceof ScarfsError) return error;
  const code = codeOf(error);
  if (/CORRUPT|NOTADB/.test(code)) {
    return new ScarfsError('damaged', 'The key-list is damaged. Mount again to rebuild it from the pool.', {
      cause: error,
    });
  }
  const kind = code === 'SQLITE_FULL' ? 'full' : 'failed';
  return new ScarfsError(kind, `The key-list cannot be used: ${messageOf(error)}. Check the home's disk.`, {
    cause: error,
  });
}

/** Holds an operating-system lock on `path` until the returned function is called. Null if it is taken. */
export function lockFile(path: string): (() => void) | null {
  const lock = new Sqlite(path, { timeout: 0 });
  try {
    lock.pragma('journal_mode = MEMORY');
    lock.exec('BEGIN EXCLUSIVE');
    return () => lock.close();
  } catch (error) {
    lock.close();
    if (codeOf(error) === 'SQLITE_BUSY') return null;
    throw classify(error);
  }
}

/** The encrypted SQLite file. A transaction is always open, and reaches the disk only in `commit`. */
export class Database {
  /** Set by the first error. Memory may then be ahead of the file, so nothing more is read or written. */
  failure: ScarfsError | null = null;
  commits = 0;
  /** Between `beginFilling` and `endFilling`. */
  isFilling = false;
  format: number;
  private sqlite: Sqlite.Database;
  private readonly pragmas = new Map<string, Statement<number>>();
  /** By table. */
  private readonly drains = new Map<string, () => void>();

  constructor(
    readonly path: string,
    key: Buffer,
    mode: 'create' | 'open',
  ) {
    if (mode === 'open' && !existsSync(path)) throw new ScarfsError('damaged', 'The key-list is missing.');
    this.sqlite = new Sqlite(path, { timeout: 0 });
    try {
      this.configure(key);
      if (mode === 'create') this.sqlite.exec(`BEGIN; ${SCHEMA_SQL}; PRAGMA user_version = 1; COMMIT`);
      this.format = this.pragma('user_version');
      requireKnownVersion(this.format, 'The key-list', LATEST_FORMAT);
      if (this.usedBytes() <= CHECKED_UP_TO_BYTES && this.sqlite.pragma('quick_check(1)', { simple: true }) !== 'ok') {
        throw new ScarfsError('damaged', 'The key-list is damaged.');
      }
      this.sqlite.exec('BEGIN');
    } catch (error) {
      this.sqlite.close();
      throw classify(error);
    }
  }

  /** A new file has format 1. This lasts from the next commit on. */
  widen(): void {
    if (this.format > 1) return;
    this.guarded(() => this.sqlite.exec(TO_FORMAT_2_SQL));
    this.format = 2;
  }

  hasTable(name: string): boolean {
    return this.guarded(
      () => this.sqlite.prepare('SELECT 1 FROM sqlite_schema WHERE name = ?').get(name) !== undefined,
    );
  }

  /** Has `drain` called before any statement that names the table, and before all that concerns the whole file. */
  drainFirst(table: string, drain: () => void): void {
    this.drains.set(table, drain);
  }

  /** Prepares on first use, and again when the file or its format has changed. */
  query<Row>(sql: Sql, draining: Draining = 'drained'): Query<Row> {
    return this.reader(this.prepared<Row>(sql, draining, (statement) => statement));
  }

  /** Gives each row as a list, since naming the cells costs the library more than the search. */
  listQuery<Cells extends readonly (Cell | undefined)[]>(sql: Sql): Query<Cells> {
    return this.reader(this.prepared<Cells>(sql, 'drained', (statement) => statement.raw()));
  }

  /** Gives each row's first cell. */
  cellQuery<One extends Cell>(sql: Sql, draining: Draining = 'drained'): Query<One> {
    return this.reader(this.prepared<One>(sql, draining, (statement) => statement.pluck()));
  }

  /** The function returns the number of rows it changed. */
  command(sql: string, draining: Draining = 'drained'): (cells: readonly Cell[]) => number {
    const prepared = this.prepared(sql, draining, (statement) => statement);
    return (cells) => this.guarded(() => prepared().run(...cells).changes);
  }

  /** Durable on return. */
  commit(): void {
    this.drainAll();
    this.guarded(() => this.sqlite.exec('COMMIT; BEGIN'));
    this.commits++;
  }

  /** For a draft only. Until `endFilling` there is no log, so commits are quicker, and a crash or an error ruins the file. */
  beginFilling(): void {
    this.drainAll();
    this.guarded(() => {
      // The library ignores the first pragma otherwise.
      this.sqlite.unsafeMode(true).exec('COMMIT; PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; BEGIN');
      this.sqlite.unsafeMode(false);
    });
    this.isFilling = true;
  }

  /** Commits. Going back to the log syncs the whole file. */
  endFilling(): void {
    this.drainAll();
    this.guarded(() => this.sqlite.exec('COMMIT; PRAGMA synchronous = FULL; PRAGMA journal_mode = WAL; BEGIN'));
    this.isFilling = false;
  }

  /** Call right after a commit. Gives back the space of SQLite's own log, unless the file has no room to take it in. */
  shrinkLog(): void {
    this.guarded(() => {
      try {
        this.sqlite.exec('COMMIT; PRAGMA wal_checkpoint(TRUNCATE)');
      } catch (error) {
        if (codeOf(error) !== 'SQLITE_FULL') throw error;
      }
      this.sqlite.exec('BEGIN');
    });
  }

  /** Call right after a commit. Writes the file anew, so that neither it nor SQLite's log keeps a row that was removed. */
  dropRemnants(): void {
    this.drainAll();
    this.guarded(() => this.sqlite.exec('COMMIT; VACUUM; PRAGMA wal_checkpoint(TRUNCATE); BEGIN'));
  }

  /** Commits, then encrypts every page anew in one transaction. */
  rekey(key: Buffer): void {
    this.drainAll();
    this.guarded(() => {
      this.sqlite.exec('COMMIT; PRAGMA journal_mode = DELETE; PRAGMA cache_spill = ON');
      this.sqlite.pragma(`rekey = 'raw:${key.toString('hex')}'`);
      this.sqlite.exec('PRAGMA journal_mode = WAL; PRAGMA cache_spill = OFF; BEGIN');
    });
  }

  /** Call right after a commit. Goes on with the file that `replace` puts at its path while it is closed. */
  reopen(key: Buffer, replace: () => void): void {
    this.drainAll();
    this.guarded(() => {
      this.sqlite.close();
      replace();
      this.sqlite = new Sqlite(this.path, { timeout: 0 });
      this.configure(key);
      this.format = this.pragma('user_version');
      this.sqlite.exec('BEGIN');
    });
  }

  /** If the change stops half way, none of it is ever read or committed. */
  wholly(change: () => void): void {
    this.guarded(change);
  }

  usedBytes(): number {
    this.drainAll();
    return this.guarded(() => (this.pragma('page_count') - this.pragma('freelist_count')) * PAGE_BYTES);
  }

  fileBytes(): number {
    this.drainAll();
    return this.guarded(() => this.pragma('page_count') * PAGE_BYTES);
  }

  /** Drops what was not committed. */
  close(): void {
    this.failure ??= new ScarfsError('failed', 'The volume is closed.');
    this.sqlite.close();
  }

  private configure(key: Buffer): void {
    // Spilling would let a full disk fail any statement, not just the commit that has checked for room.
    this.sqlite.exec(`
      PRAGMA cipher = 'chacha20'; PRAGMA key = 'raw:${key.toString('hex')}';
      PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
      PRAGMA journal_size_limit = 4194304; PRAGMA temp_store = MEMORY;
      PRAGMA cache_size = -${CACHE_KIB}; PRAGMA cache_spill = OFF;`);
  }

  private drainAll(): void {
    for (const drain of this.drains.values()) drain();
  }

  /** The function gives the statement, ready to be run. */
  private prepared<Row>(sql: Sql, draining: Draining, shape: (statement: Statement<Row>) => Statement<Row>) {
    let statement: Statement<Row> | undefined;
    let format = 0;
    let drains: (() => void)[] = [];
    return (): Statement<Row> => {
      if (statement?.database !== this.sqlite || format !== this.format) {
        const text = typeof sql === 'string' ? sql : sql(this.format);
        const words = draining === 'drained' ? new Set(text.match(/\w+/g)) : [];
        drains = [...words].flatMap((word) => this.drains.get(word) ?? []);
        [statement, format] = [shape(this.sqlite.prepare<Cell[], Row>(withOpaqueParameters(text))), this.format];
      }
      for (const drain of drains) drain();
      return statement;
    };
  }

  private reader<Row>(prepared: () => Statement<Row>): Query<Row> {
    return {
      get: (...cells) => this.guarded(() => prepared().get(...cells)),
      all: (...cells) => this.guarded(() => prepared().all(...cells)),
    };
  }

  private pragma(name: string): number {
    let statement = this.pragmas.get(name);
    if (statement?.database !== this.sqlite) {
      statement = this.sqlite.prepare<Cell[], number>(`PRAGMA ${name}`).pluck();
      this.pragmas.set(name, statement);
    }
    return Number(statement.get());
  }

  private guarded<T>(action: () => T): T {
    if (this.failure) throw this.failure;
    try {
      return action();
    } catch (error) {
      this.failure = classify(error);
      throw this.failure;
    }
  }
}
