import type { StoreReport } from '../../../reports.js';
import { counted, formatBar, formatSize } from '../figures.js';
import { print, printTable } from '../terminal.js';

const SHORT_ID_LENGTH = 8;
const BAR_COLUMNS = 10;
const NOTHING = '-';

interface Column {
  heading: string;
  cell(store: StoreReport): string | null;
  numeric?: boolean;
}

function stateOf({ state, leaving, members, hold }: StoreReport): string {
  return [state, hold, leaving && 'leaving', members !== null && counted(members, 'peer')].filter(Boolean).join(', ');
}

function budgetOf({ budgetBytesPerDay, budgetUsedBytes }: StoreReport): string | null {
  return budgetBytesPerDay === null ? null : `${formatSize(budgetUsedBytes)} of ${formatSize(budgetBytesPerDay)}`;
}

/** Of the disk or quota, with whatever else is on it. */
function fullnessOf({ freeBytes, totalBytes }: StoreReport): string | null {
  if (freeBytes === null || !totalBytes) return null;
  const fraction = Math.max(0, 1 - freeBytes / totalBytes);
  return `${formatBar(fraction, BAR_COLUMNS)} ${`${Math.floor(100 * fraction)}%`.padStart(4)}`;
}

const FULLNESS: Column = { heading: 'FULL', cell: fullnessOf };

const IDENTITY: Column[] = [
  { heading: 'ID', cell: (store) => store.id.slice(0, SHORT_ID_LENGTH) },
  { heading: 'STATE', cell: stateOf },
  { heading: 'UNITS', cell: (store) => String(store.units), numeric: true },
  { heading: 'FREE', cell: ({ freeBytes }) => (freeBytes === null ? null : formatSize(freeBytes)), numeric: true },
];

const DETAILS = {
  none: [FULLNESS],
  traffic: [
    FULLNESS,
    { heading: 'REQUESTS', cell: ({ traffic: t }) => String(t.gets + t.puts + t.deletes), numeric: true },
    { heading: 'READ', cell: (store) => formatSize(store.traffic.bytesRead), numeric: true },
    { heading: 'WRITTEN', cell: (store) => formatSize(store.traffic.bytesWritten), numeric: true },
  ],
  settings: [
    { heading: 'WEIGHT', cell: (store) => String(store.weight), numeric: true },
    { heading: 'DOMAIN', cell: (store) => store.domain },
    { heading: 'BANDWIDTH', cell: ({ bandwidthBytesPerS: rate }) => (rate === null ? null : `${formatSize(rate)}/s`) },
  ],
} satisfies Record<string, Column[]>;

/** Leaves out the columns that are empty, and says below what is wrong with each store. */
export function printStores(reports: readonly StoreReport[], details: keyof typeof DETAILS): void {
  const stores = reports.toSorted((a, b) => (a.address < b.address ? -1 : 1));
  const all: Column[] = [
    ...IDENTITY,
    ...DETAILS[details],
    { heading: 'BUDGET TODAY', cell: budgetOf },
    { heading: 'ADDRESS', cell: (store) => store.address },
  ];
  const columns = all.filter((column) => stores.some((store) => column.cell(store) !== null));
  printTable(
    [columns.map((column) => column.heading), ...stores.map((store) => columns.map((c) => c.cell(store) ?? NOTHING))],
    columns.flatMap((column, index) => (column.numeric ? index : [])),
  );
  const troubled = stores.filter((store) => store.problem !== null);
  if (troubled.length > 0) print();
  for (const store of troubled) print(`${store.id.slice(0, SHORT_ID_LENGTH)}: ${store.problem}`);
}
