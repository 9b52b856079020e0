/**
 * The tables. A table's number and the order of its columns are part of the format: the journal and
 * the replica hold rows, not pages.
 */
import type { Value } from '../codec/values.js';

export interface TableShape {
  readonly number: number;
  readonly name: string;
  /** `name TYPE`, the key's columns first. */
  readonly columns: readonly string[];
  /** What `typeof` gives for each column's cells. */
  readonly types: readonly string[];
  readonly keyLength: number;
  /** How many columns format 1 has. A change leaves out the later ones that are null at its end. */
  readonly firstLength: number;
  /** A table that only this home needs is left out of the replica. */
  readonly local: boolean;
}

function shape(number: number, name: string, key: string, rest: string, added?: string): TableShape {
  const keyColumns = key.split(', ');
  const first = [...keyColumns, ...rest.split(/,\s+/)];
  const columns = [...first, ...(added?.split(', ') ?? [])];
  return {
    number,
    name,
    columns,
    types: columns.map((column) =>
      column.endsWith(' INT') ? 'number' : column.endsWith(' TEXT') ? 'string' : 'object',
    ),
    keyLength: keyColumns.length,
    firstLength: first.length,
    local: number >= FIRST_LOCAL,
  };
}

const FIRST_LOCAL = 32;

export const SHAPES = {
  settings: shape(1, 'settings', 'name TEXT', 'json TEXT'),
  stores: shape(2, 'stores', 'name TEXT', 'json TEXT'),
  holders: shape(3, 'holders', 'id INT', 'storeId TEXT, member TEXT'),
  stripes: shape(
    4,
    'stripes',
    'id INT',
    `role INT, owner INT, k INT, n INT, sizeBytes INT, locationKey BLOB, iv BLOB, holders BLOB, missing INT,
     draw INT, writtenMs INT`,
    'level INT',
  ),
  garbage: shape(5, 'garbage', 'holder INT, token BLOB', 'cut INT, dueMs INT'),
  inodes: shape(
    6,
    'inodes',
    'ino INT, died INT',
    `born INT, mode INT, nlink INT, uid INT, gid INT, rdev INT, sizeBytes INT, usedBytes INT, atimeS INT, atimeNs INT,
     mtimeS INT, mtimeNs INT, ctimeS INT, ctimeNs INT, parent INT, body BLOB, xattrs BLOB`,
  ),
  entries: shape(7, 'entries', 'parent INT, name BLOB, died INT', 'born INT, ino INT, cookie INT'),
  extents: shape(
    8,
    'extents',
    'ino INT, start INT, died INT',
    'born INT, length INT, stripe INT, at INT, pieceKey BLOB, skipBytes INT',
    'chunk BLOB, chunkAt INT, chunkBytes INT, frameBytes INT, frameAt INT, plainBytes INT',
  ),
  snapshots: shape(9, 'snapshots', 'epoch INT', 'name TEXT, createdMs INT'),
  shares: shape(10, 'shares', 'name TEXT', 'json TEXT'),
  state: shape(32, 'state', 'name TEXT', 'json TEXT'),
  segments: shape(33, 'segments', 'number INT', 'key BLOB'),
  moves: shape(34, 'moves', 'id INT', 'dueMs INT'),
  fragmented: shape(35, 'fragmented', 'id INT', 'dueMs INT'),
  sparse: shape(36, 'sparse', 'stripe INT', 'owner INT, liveBytes INT'),
} as const;

export function columnNames({ columns }: TableShape): string[] {
  return columns.map((column) => column.slice(0, column.indexOf(' ')));
}

function fitsColumn(cell: unknown, { types, keyLength }: TableShape, index: number): boolean {
  return cell === null ? index >= keyLength : typeof cell === types[index] && !Array.isArray(cell);
}

/** A row that is put into a table, or the key of one that is removed. */
export interface Change {
  readonly shape: TableShape;
  readonly cells: readonly (null | number | string | Buffer)[];
  readonly removes: boolean;
}

const BY_NUMBER = new Map(Object.values(SHAPES).map((table) => [table.number, table]));

/** Null if the value fits no table. */
export function asChange(value: Value): Change | null {
  if (!Array.isArray(value)) return null;
  const number = value[0];
  const cells = value.slice(1);
  const table = typeof number === 'number' ? BY_NUMBER.get(Math.abs(number)) : undefined;
  const removes = number < 0;
  if (!table) return null;
  const [least, most] = removes ? [table.keyLength, table.keyLength] : [table.firstLength, table.columns.length];
  if (cells.length < least || cells.length > most) return null;
  for (let index = 0; index < cells.length; index++) if (!fitsColumn(cells[index], table, index)) return null;
  return { shape: table, cells, removes };
}

/** Of a removal it has only the key's columns. */
export function rowOf<Row>({ shape: table, cells }: Change): Row {
  return Object.fromEntries(columnNames(table).map((name, index) => [name, cells[index]])) as Row;
}

function createSql(table: TableShape): string {
  const key = columnNames(table).slice(0, table.keyLength);
  return `CREATE TABLE ${table.name} (${table.columns.slice(0, table.firstLength).join()}, PRIMARY KEY (${key.join()})) STRICT, WITHOUT ROWID`;
}

const ALIKE = 'holders, k, n, role';
/** A key can have no null, which only a damaged row would give it. */
const isWholeSql = (row: string): string =>
  `${row}.missing = 0 AND ${row}.holders NOT NULL AND ${row}.k + ${row}.n + ${row}.role NOT NULL`;
/** How many stripes that have all their units lie on the same holders in the same way. */
export const COUNT_WHOLE_SQL = `SELECT ${ALIKE}, count(*) AS count FROM stripes WHERE ${isWholeSql('stripes')} GROUP BY ${ALIKE}`;

const uncountSql = (id: string): string => {
  const isOld = `(${ALIKE}) = (SELECT ${ALIKE} FROM stripes WHERE id = ${id} AND missing = 0)`;
  return `DELETE FROM whole_counts WHERE ${isOld} AND count = 1; UPDATE whole_counts SET count = count - 1 WHERE ${isOld};`;
};

/** Keeps that at hand, so that a census need not read every row. A row that is replaced fires no trigger for a deletion. */
const WHOLE_COUNTS_SQL = `
  CREATE TABLE IF NOT EXISTS whole_counts (holders BLOB, k INT, n INT, role INT, count INT, PRIMARY KEY (${ALIKE})) WITHOUT ROWID;
  INSERT OR REPLACE INTO whole_counts ${COUNT_WHOLE_SQL};
  CREATE TRIGGER IF NOT EXISTS uncount_stripe BEFORE DELETE ON stripes BEGIN ${uncountSql('old.id')} END;
  CREATE TRIGGER IF NOT EXISTS count_stripe BEFORE INSERT ON stripes BEGIN ${uncountSql('new.id')}
    INSERT INTO whole_counts SELECT new.holders, new.k, new.n, new.role, 1 WHERE ${isWholeSql('new')}
    ON CONFLICT DO UPDATE SET count = count + 1; END`;

/** Of format 1. */
export const SCHEMA_SQL = [
  ...Object.values(SHAPES).map(createSql),
  'CREATE INDEX entries_in_order ON entries (parent, cookie, born, ino)',
  // A home that an earlier version made has the first by stripe alone, and lacks the second. It is only slower.
  'CREATE INDEX extents_by_stripe ON extents (stripe, at, length)',
  'CREATE INDEX old_inodes ON inodes (ino, died, born) WHERE died > 0',
  'CREATE INDEX orphans ON inodes (ino) WHERE nlink = 0',
  'CREATE INDEX short_stripes ON stripes (id) WHERE missing > 0',
  WHOLE_COUNTS_SQL,
  'CREATE INDEX replica_stripes ON stripes (id) WHERE role = 2',
  'CREATE INDEX moves_by_time ON moves (dueMs)',
].join(';');

/** Eight bytes of a name are enough to find it, and the index is a third smaller for that. */
export const CHUNK_PREFIX = 'substr(chunk, 1, 8)';

/** Changes no row. */
export const TO_FORMAT_2_SQL = [
  ...Object.values(SHAPES).flatMap(({ name, columns, firstLength }) =>
    columns.slice(firstLength).map((column) => `ALTER TABLE ${name} ADD COLUMN ${column}`),
  ),
  `CREATE INDEX extents_by_chunk ON extents (${CHUNK_PREFIX}, chunkAt, stripe) WHERE chunk IS NOT NULL`,
  'DROP INDEX extents_by_stripe',
  'CREATE INDEX extents_by_stripe ON extents (stripe, at, length, frameBytes)',
  WHOLE_COUNTS_SQL,
  'PRAGMA user_version = 2',
].join(';');
