import type { Command } from 'commander';
import { ScarfsError } from '../../errors.js';
import type { SyncReport } from '../../reports.js';
import type { OutputJob } from '../../transfer/output-sink.js';
import type { Drive, DriveStatus } from '../../volume/drive-api.js';
import { alertsOf } from '../alerts/command-alerts.js';
import { rememberedIn } from '../config/settings.js';
import { homeOf } from '../input/options.js';
import { readSecret } from '../input/secrets/passphrase.js';
import { volumeOptionsOf } from '../mounts/mount-options.js';
import { EXIT } from '../output/exit.js';
import { formatSize } from '../output/figures.js';
import { withJob } from '../output/progress.js';
import { notify, warn } from '../output/terminal.js';
import type { DaemonConnection } from './client.js';
import { connectToDaemon } from './client.js';
import { OPERATIONS, type Operation, type OperationName, type RequestOf, type ResultOf } from './operations.js';
import { reachVolume } from './reach-volume.js';

const POOL_CHANGES: readonly OperationName[] = ['addStore', 'removeStore', 'setCoding', 'setStore'];
/** These tell of their own sync. */
const SYNCING: readonly OperationName[] = ['sync', 'backup'];
/** After these, the alert command is told if the health has changed. */
const BEARING_ON_HEALTH: readonly OperationName[] = [
  ...SYNCING,
  'status',
  'scrub',
  'scrubPart',
  'addStore',
  'removeStore',
  'attachStore',
  'setStore',
];

/** Null if all is in the pool. */
function syncProblem({ outcome, problem, offline, pendingBytes }: SyncReport): string | null {
  if (outcome === 'synced') return null;
  const unnamed = offline.filter((address) => !problem?.includes(address));
  const fallback =
    outcome === 'waiting'
      ? `${formatSize(pendingBytes)} wait in the journal and are not in the pool.`
      : 'Everything is in the pool, but not yet on every store.';
  return (problem ?? fallback) + (unnamed.length > 0 ? ` These stores take no writes: ${unnamed.join(', ')}` : '');
}

/** Tells what is amiss, and sets the exit status. */
export function concludeSync(report: SyncReport): void {
  const problem = syncProblem(report);
  if (problem === null) return;
  notify(problem);
  // A daemon of an earlier version names no lost files.
  const unsafe = report.lost?.length > 0 ? EXIT.unreadable : EXIT.degraded;
  process.exitCode = report.outcome === 'waiting' && unsafe === EXIT.degraded ? EXIT.failed : unsafe;
}

async function runHere(
  drive: Drive,
  name: OperationName,
  request: unknown,
  output: OutputJob['output'],
  beforeClose: (result: unknown) => Promise<void>,
): Promise<unknown> {
  const operation: Operation<unknown, unknown> = OPERATIONS[name];
  return withJob(async (job) => {
    const result = await operation.run(drive, request, { ...job, output }).catch(async (error: unknown) => {
      await drive.close().catch(() => {});
      throw error;
    });
    await beforeClose(result);
    const report = await drive.close(job);
    if (SYNCING.includes(name) || !operation.writes(request)) return result;
    const problem = syncProblem(report);
    if (problem !== null) warn(problem);
    // Nothing stays behind to bring the change into the pool, so this is no success.
    if (report.outcome === 'waiting') process.exitCode = EXIT.failed;
    return result;
  });
}

async function runInDaemon(
  daemon: DaemonConnection,
  name: OperationName,
  request: unknown,
  output: OutputJob['output'],
): Promise<unknown> {
  const operation: Operation<unknown, unknown> = OPERATIONS[name];
  const writes = operation.writes(request);
  try {
    if (writes && daemon.greeting.readOnly && name !== 'sync') {
      const { mountPoint } = daemon.greeting;
      throw new ScarfsError('not-writer', `The volume is mounted read-only at ${mountPoint}. Unmount it first.`);
    }
    return await withJob((job) => daemon.call(name, request, { ...job, output }));
  } finally {
    daemon.hangUp();
  }
}

async function statusFromDaemon(home: string): Promise<DriveStatus | undefined> {
  const daemon = await connectToDaemon(home);
  return (await daemon?.call('status', null).finally(daemon.hangUp)) as DriveStatus | undefined;
}

/** Runs an entry of `OPERATIONS` on the volume that the command's options name, mounted or not. */
export async function runOperation<Name extends OperationName>(
  command: Command,
  name: Name,
  request: RequestOf<Name>,
  output?: OutputJob['output'],
): Promise<ResultOf<Name>> {
  const [home, operation]: [string, Operation<unknown, unknown>] = [homeOf(command), OPERATIONS[name]];
  const writeAccess = command.opts<{ takeOver?: boolean }>().takeOver ? 'take-over' : 'write';
  const access = operation.writes(request) ? writeAccess : 'read';
  const options = {
    ...volumeOptionsOf(rememberedIn(home)),
    home,
    access,
    background: false,
    homeBallast: access !== 'read',
    log: notify,
  } as const;
  const reached = await reachVolume({ ...options, changesPool: POOL_CHANGES.includes(name) }, () =>
    readSecret(command),
  );
  const alerts = BEARING_ON_HEALTH.includes(name) ? alertsOf(command) : null;
  let status: DriveStatus | undefined;
  const takeStatus = async (result: unknown): Promise<void> => {
    if (!alerts) return;
    if (name === 'status') status = result as DriveStatus;
    // The work is done, and must not fail for want of this. The next command looks again.
    else status = await ('drive' in reached ? reached.drive.status() : statusFromDaemon(home)).catch(() => undefined);
  };
  let result: unknown;
  if ('drive' in reached) result = await runHere(reached.drive, name, request, output, takeStatus);
  else {
    result = await runInDaemon(reached.daemon, name, request, output);
    await takeStatus(result);
  }
  // Only now, since the alert command may want to open the volume.
  if (status) await alerts?.noteHealth(status);
  return result as ResultOf<Name>;
}
