import { once } from 'node:events';
import { createServer } from 'node:http';
import { ScarfsError } from '../../errors.js';
import type { StoreReport } from '../../reports.js';
import type { DriveStatus } from '../../volume/drive-api.js';
import { systemReason } from '../output/failure.js';

/** A status may ask every store, and any local user may ask for metrics. */
const FRESH_MS = 5000;
const MAX_CLIENTS = 16;

type Metric<Source> = [name: string, help: string, value: (source: Source) => number | null];

const VOLUME_METRICS: Metric<DriveStatus>[] = [
  ['health', '0 safe, 1 degraded, 2 unreadable', (s) => ['safe', 'degraded', 'unreadable'].indexOf(s.health)],
  ['redundancy_left', 'Stores that can still be lost', (s) => s.redundancyLeft],
  ['superseded', '1 if another machine took over', (s) => Number(s.role === 'superseded')],
  ['files', 'Files in the volume', (s) => s.files],
  ['snapshots', 'Snapshots of the volume', (s) => s.snapshots],
  ['stripes', 'Stripes in the pool', (s) => s.stripes],
  ['degraded_stripes', 'Stripes that lack some units', (s) => s.degradedStripes],
  ['unreadable_stripes', 'Stripes with too few units', (s) => s.unreadableStripes],
  ['pending_bytes', 'File bytes that are not yet in the pool', (s) => s.pendingBytes],
  ['pending_moves', 'Stripes that wait to be moved', (s) => s.pendingMoves],
  ['pending_deletes', 'Deletions that are owed', (s) => s.pendingDeletes],
];

const STORE_METRICS: Metric<StoreReport>[] = [
  ['store_online', '1 if the store takes reads and writes', (s) => Number(s.state === 'online')],
  ['store_units', 'Units on the store', (s) => s.units],
  ['store_free_bytes', 'Free space on the store', (s) => s.freeBytes],
  ['store_budget_used_bytes', "Bytes of today's budget for rekeying that are spent", (s) => s.budgetUsedBytes],
  ['store_gets_total', 'Units asked for', (s) => s.traffic.gets],
  ['store_puts_total', 'Units sent', (s) => s.traffic.puts],
  ['store_deletes_total', 'Units deleted', (s) => s.traffic.deletes],
  ['store_read_bytes_total', 'Bytes received', (s) => s.traffic.bytesRead],
  ['store_written_bytes_total', 'Bytes sent', (s) => s.traffic.bytesWritten],
];

function family<Source>([name, help, value]: Metric<Source>, sources: [labels: string, Source][]): string[] {
  return [
    `# HELP scarfs_${name} ${help}.`,
    `# TYPE scarfs_${name} ${name.endsWith('_total') ? 'counter' : 'gauge'}`,
    ...sources.flatMap(([labels, source]) =>
      value(source) === null ? [] : `scarfs_${name}${labels} ${value(source)}`,
    ),
  ];
}

/** Prometheus's text format. Stores are named by id, so that no address shows. */
function metricsText(status: DriveStatus): string {
  const stores = status.stores.map((store): [string, StoreReport] => [`{store="${store.id}"}`, store]);
  const lines = [
    ...VOLUME_METRICS.flatMap((metric) => family(metric, [['', status]])),
    ...STORE_METRICS.flatMap((metric) => family(metric, stores)),
  ];
  return `${lines.join('\n')}\n`;
}

/** Serves /metrics on loopback. Returns a function that stops it. */
export async function serveMetrics(port: number, status: () => Promise<DriveStatus>): Promise<() => void> {
  let latest: { text: Promise<string>; atMs: number } | undefined;
  const server = createServer((request, response) => {
    if (request.url?.split('?')[0] !== '/metrics') return void response.writeHead(404).end('See /metrics\n');
    if (!latest || performance.now() - latest.atMs > FRESH_MS) {
      latest = { text: status().then(metricsText), atMs: performance.now() };
    }
    latest.text.then(
      (text) => response.writeHead(200, { 'content-type': 'text/plain; version=0.0.4' }).end(text),
      () => response.writeHead(503).end(),
    );
  });
  server.maxConnections = MAX_CLIENTS;
  await once(server.listen(port, '127.0.0.1'), 'listening').catch((error: unknown) => {
    throw new ScarfsError(
      'failed',
      `Cannot serve metrics on port ${port}: ${systemReason(error)}. Choose another port.`,
    );
  });
  server.on('error', () => {});
  return () => server.close().closeAllConnections();
}
