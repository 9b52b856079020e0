import type { Command } from 'commander';
import { ScarfsError } from '../../errors.js';
import type { SyncReport } from '../../reports.js';
import { realWorld, within } from '../../world.js';
import { connectToDaemon, type DaemonConnection } from '../control/client.js';
import { concludeSync, runOperation } from '../control/run-operation.js';
import { resolveLinks } from '../input/local-paths.js';
import { addExamples, homeOf, jsonOption } from '../input/options.js';
import { hasUnattendedSecret } from '../input/secrets/passphrase.js';
import { lastMountPoint } from '../mounts/last-mount-point.js';
import { clearIfDead, isMounted } from '../mounts/mount-point.js';
import { forgetMount, recordedHome } from '../mounts/mount-records.js';
import { withJob } from '../output/progress.js';
import { notify, printJson } from '../output/terminal.js';

const EXIT_WAIT_MS = 10_000;

async function askDaemon(daemon: DaemonConnection, force: boolean): Promise<SyncReport> {
  try {
    // Ctrl-C ends only the waiting: the daemon goes on, so that nothing is left out of the pool.
    const report = await withJob(
      ({ onProgress, signal }) =>
        new Promise((resolve, reject) => {
          const advice = 'Interrupted. The daemon goes on until everything is in the pool.';
          signal?.addEventListener('abort', () => reject(new ScarfsError('failed', advice)));
          daemon.call('unmount', { force }, { onProgress }).then(resolve, reject);
        }),
    );
    await within(realWorld, EXIT_WAIT_MS, daemon.closed);
    return report as SyncReport;
  } finally {
    daemon.hangUp();
  }
}

async function clearAndSync(command: Command, home: string, mountPoint: string): Promise<SyncReport> {
  if (!(await clearIfDead(mountPoint))) {
    throw new ScarfsError('failed', `No daemon of ${mountPoint} answers in ${home}. Give its --home, or use umount.`);
  }
  await forgetMount(mountPoint);
  const cleared = `The daemon had died. ${mountPoint} is unmounted now`;
  command.parent?.setOptionValue('home', home);
  if (!hasUnattendedSecret(command)) {
    const advice = `Run "scarfs sync --home ${home}", or mount again.`;
    throw new ScarfsError('failed', `${cleared}, but the last writes may not be in the pool. ${advice}`);
  }
  notify(`${cleared}.`);
  return runOperation(command, 'sync', null);
}

async function unmount(folder: string, force: boolean, command: Command): Promise<SyncReport> {
  const mountPoint = await resolveLinks(folder);
  const home = (await recordedHome(mountPoint)) ?? homeOf(command);
  // After a plain umount the table shows nothing, while the daemon may still be at work.
  const daemon = await connectToDaemon(home);
  if (daemon?.greeting.mountPoint === mountPoint) {
    // Our own working directory must not be what keeps the mount busy.
    process.chdir('/');
    return askDaemon(daemon, force);
  }
  daemon?.hangUp();
  if (!isMounted(mountPoint)) throw new ScarfsError('failed', `No scarfs volume is mounted at ${mountPoint}.`);
  return clearAndSync(command, home, mountPoint);
}

export function define(command: Command): void {
  command
    .description(
      'Unmount, and return when everything written is in the pool. ' +
        'Exits 3 if some store lacks its units, and 1 if something is not in the pool.',
    )
    .argument('[dir]', 'the mount point, for which no --home is needed; by default where the volume is mounted')
    .option('--force', 'unmount although programs are using the drive; they get errors')
    .addOption(jsonOption())
    .action(async (given: string | undefined, options: { force?: boolean; json?: boolean }) => {
      const folder = given ?? (await lastMountPoint(homeOf(command)));
      if (folder === null)
        throw new ScarfsError('usage', `The volume in ${homeOf(command)} is not mounted. Name a mount point.`);
      const report = await unmount(folder, options.force === true, command);
      if (options.json) printJson(report);
      concludeSync(report);
    });
  addExamples(command, 'unmount ~/drive');
}
