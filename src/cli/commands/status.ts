import type { Command } from 'commander';
import { GUARDS } from '../../guards/settings.js';
import type { DriveStatus } from '../../volume/drive-api.js';
import { nameOf } from '../config/volume-names.js';
import { greetingOf } from '../control/client.js';
import type { MountInfo } from '../control/protocol.js';
import { runOperation } from '../control/run-operation.js';
import { addExamples, homeOf, jsonOption } from '../input/options.js';
import { homeMountedAt } from '../mounts/mounted-home.js';
import { EXIT, EXIT_FOR_HEALTH } from '../output/exit.js';
import { counted, formatDuration, formatSize, formatTime, SECOND_MS } from '../output/figures.js';
import { spaceFacts } from '../output/reports/space.js';
import { printStores } from '../output/reports/store-table.js';
import { verdict } from '../output/reports/verdict.js';
import { print, printJson, printTable } from '../output/terminal.js';
import { describeSharedDisks, findSharedDisks } from '../places/shared-disks.js';

function printFindings({ problems = [], forks = [], lost = [], k }: DriveStatus): void {
  for (const problem of problems) print(problem);
  for (const { store, timeMs, home } of forks) {
    const origin = `${timeMs === null ? '' : `, synced ${formatTime(timeMs)}`}${home === null ? '' : ` from ${home}`}`;
    print(`Fork: ${store} holds changes that this home lacks${origin}. Nothing is written to it.`);
  }
  if (forks.length > 0) {
    const stores = forks.map(({ store }) => `'${store}'`).join(' ') + (forks.length < k ? ' OTHER-STORES' : '');
    print(`  To copy them out: scarfs recover --home NEW-HOME ${stores}; scarfs export --home NEW-HOME / DEST`);
    if (forks.length < k)
      print(
        `  That takes ${k} stores with those changes, unless they changed k. With fewer, it gives this home's files, so look at what you get.`,
      );
    print('  Then give them up: scarfs store attach STORE --discard-fork');
  }
  for (const path of lost) print(`lost: ${path}`);
}

function guardsLine({ guards }: DriveStatus): string {
  const matches = (preset: object): boolean =>
    Object.entries(preset).every(([key, value]) => Reflect.get(guards, key) === value);
  const level = Object.entries(GUARDS).find(([, preset]) => matches(preset))?.[0] ?? 'custom';
  return [
    level,
    (guards.decoys > 0 || guards.decoyBytes > 0) && `decoys cost ${formatSize(guards.decoyBytes)}`,
    guards.mixStripes > 0 && `mixed reads cost ${formatSize(guards.mixBytes)}`,
    guards.coverPerHour > 0 && `cover traffic cost ${formatSize(guards.coverBytes)}`,
  ]
    .filter(Boolean)
    .join(', ');
}

function formatLast(timeMs: number | null | undefined): string {
  if (timeMs === null || timeMs === undefined) return 'none on record';
  const ageMs = Date.now() - timeMs;
  return `${formatTime(timeMs)} (${ageMs < 0 ? 'in the future' : `${formatDuration(Math.round(ageMs / SECOND_MS) * SECOND_MS)} ago`})`;
}

function facts(status: DriveStatus, mount: MountInfo | null): string[][] {
  const { degradedStripes, unreadableStripes, movesWaitingForBudget } = status;
  const damage =
    degradedStripes + unreadableStripes > 0 ? ` (${degradedStripes} degraded, ${unreadableStripes} unreadable)` : '';
  const budget = movesWaitingForBudget > 0 ? ` (${movesWaitingForBudget} wait for budget)` : '';
  const name = nameOf(status.home);
  const rows = [
    ['Last sync', formatLast(status.lastSyncMs)],
    ['Last backup', formatLast(status.lastBackupMs)],
    ['Last scrub', formatLast(status.lastScrubMs)],
    ['Home', name === null ? status.home : `${status.home} (--volume ${name})`],
    [
      'Mounted',
      mount
        ? `${mount.mountPoint} (${mount.readOnly ? 'read-only, ' : ''}${mount.driver} driver, process ${mount.pid})`
        : 'no',
    ],
    ['Coding', `${status.k}-of-${status.n}, units of ${formatSize(status.unitSizeBytes)}, ${status.codec} codec`],
    [
      'Holds',
      `${status.files.toLocaleString('en-US')} files and folders, ${counted(status.snapshots, 'snapshot')}, ${counted(status.stripes, 'stripe')}${damage}`,
    ],
    // A daemon of an earlier version does not measure it.
    ...(status.space ? spaceFacts(status.space) : []),
    [
      'Pending',
      `${formatSize(status.pendingBytes)} to write, ${counted(status.pendingMoves, 'move')}${budget}, ${counted(status.pendingDeletes, 'deletion')}`,
    ],
  ];
  if (mount || status.guards.decoyBytes > 0) rows.push(['Guards', guardsLine(status)]);
  return rows;
}

export function define(command: Command): void {
  command
    .description(
      'Say whether the data is safe, and show the stores. Exits 3 if redundancy is reduced, 4 if some data ' +
        'cannot be read, and 1 if another machine has taken over from this mount. ' +
        'It reads the records that "scarfs recover" needs, and remembers what a scrub found; "scarfs scrub" checks the units of files.',
    )
    .argument('[dir]', 'a mount point, in place of --home or --volume')
    .addOption(jsonOption())
    .action(async (folder: string | undefined, options: { json?: boolean }) => {
      if (folder !== undefined) command.parent?.setOptionValue('home', await homeMountedAt(folder, homeOf(command)));
      // A daemon of an earlier version does not name its home.
      const status = { ...(await runOperation(command, 'status', null)), home: homeOf(command) };
      const greeting = await greetingOf(homeOf(command));
      const mount = greeting?.state === 'mounted' ? greeting : null;
      // A superseded mount knows only the health of a state that is no longer the volume's.
      process.exitCode = status.role === 'superseded' ? EXIT.failed : EXIT_FOR_HEALTH[status.health];
      const sharedDisks = await findSharedDisks(status);
      if (options.json) return printJson({ ...status, mount, sharedDisks });
      const [answer, colour] = verdict(status);
      print(answer + describeSharedDisks(sharedDisks, status.stores.length), colour);
      printFindings(status);
      print();
      printStores(status.stores, mount ? 'traffic' : 'none');
      print();
      printTable(facts(status, mount));
    });
  addExamples(command, 'status', 'status ~/drive', 'status --json');
}
