import type { Command } from 'commander';
import { ScarfsError } from '../../errors.js';
import type { SyncReport } from '../../reports.js';
import type { OutputJob } from '../../transfer/output-sink.js';
import type { Drive } from '../../volume/drive-api.js';
import { homeOf } from '../input/options.js';
import { readSecret } from '../input/passphrase.js';
import { EXIT } from '../output/exit.js';
import { formatSize } from '../output/figures.js';
import { withJob } from '../output/progress.js';
import { notify, warn } from '../output/terminal.js';
import { OPERATIONS, type Operation, type OperationName, type RequestOf, type ResultOf } from './operations.js';
import { reachVolume } from './reach-volume.js';

const POOL_CHANGES: readonly OperationName[] = ['addStore', 'removeStore', 'setCoding', 'setStore'];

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
): Promise<unknown> {
  const operation: Operation<unknown, unknown> = OPERATIONS[name];
  return withJob(async (job) => {
    const result = await operation.run(drive, request, { ...job, output }).catch(async (error: unknown) => {
      await drive.close().catch(() => {});
      throw error;
    });
    const report = await drive.close(job);
    if (name === 'sync' || !operation.writes(request)) return result;
    const problem = syncProblem(report);
    if (problem !== null) warn(problem);
    // Nothing stays behind to bring the change into the pool, so this is no success.
    if (report.outcome === 'waiting') process.exitCode = EXIT.failed;
    return result;
  });
}

/** Runs an entry of `OPERATIONS` on the volume that the command's options name, mounted or not. */
export async function runOperation<Name extends OperationName>(
  command: Command,
  name: Name,
  request: RequestOf<Name>,
  output?: OutputJob['output'],
): Promise<ResultOf<Name>> {
  const operation: Operation<unknown, unknown> = OPERATIONS[name];
  const writes = operation.writes(request);
  const writeAccess = command.opts<{ takeOver?: boolean }>().takeOver ? 'take-over' : 'write';
  const reached = await reachVolume(
    {
      home: homeOf(command),
      access: writes ? writeAccess : 'read',
      changesPool: POOL_CHANGES.includes(name),
      background: false,
      log: notify,
    },
    () => readSecret(command),
  );
  if ('drive' in reached) return (await runHere(reached.drive, name, request, output)) as ResultOf<Name>;
  const { daemon } = reached;
  try {
    if (writes && daemon.greeting.readOnly && name !== 'sync') {
      const { mountPoint } = daemon.greeting;
      throw new ScarfsError('not-writer', `The volume is mounted read-only at ${mountPoint}. Unmount it first.`);
    }
    return (await withJob((job) => daemon.call(name, request, { ...job, output }))) as ResultOf<Name>;
  } finally {
    daemon.hangUp();
  }
}
