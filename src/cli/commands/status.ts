import type { Command } from 'commander';
import { GUARDS } from '../../guards/settings.js';
import type { DriveStatus } from '../../volume/drive-api.js';
import { greetingOf } from '../control/client.js';
import type { MountInfo } from '../control/protocol.js';
import { runOperation } from '../control/run-operation.js';
import { addExamples, homeOf, jsonOption } from '../input/options.js';
import { EXIT, EXIT_FOR_HEALTH } from '../output/exit.js';
import { counted, formatSize, formatTime } from '../output/figures.js';
import { printStores } from '../output/store-table.js';
import { type Colour, print, printJson, printTable } from '../output/terminal.js';
import { describeSharedDisks, findSharedDisks } from '../places/shared-disks.js';

/** The answer to "is my data safe?". */
export function verdict(status: DriveStatus): [string, Colour] {
  const { health, lost = [], redundancyLeft, pendingBytes, stores, k, n } = status;
  const down = stores.filter((store) => store.state !== 'online').length;
  if (status.role === 'superseded') {
    const stranded = pendingBytes > 0 || status.replicaBehind ? ' Its latest changes will not reach the pool.' : '';
    const advice = 'Unmount, then mount with --read-only to catch up or with --take-over to write here.';
    return [
      `Taken over: another machine is the writer, and this mount is read-only and out of date.${stranded} ${advice}`,
      'red',
    ];
  }
  if (status.outdated) return ['Out of date: the pool holds a state that this home lacks.', 'yellow'];
  if (lost.length > 0)
    return [`Not safe: data is lost in ${counted(lost.length, 'file')}, named below. Delete or replace them.`, 'red'];
  if (health === 'unreadable') {
    const cause = down > 0 ? `${down} of ${counted(stores.length, 'store')} are out of service, and ` : '';
    const advice = down > 0 ? 'Bring stores back.' : 'Run "scarfs scrub" to see which files are lost.';
    return [`Not safe: some data cannot be read; ${cause}each stripe needs ${k} of its ${n} stores. ${advice}`, 'red'];
  }
  const margin = (noun: string): string =>
    redundancyLeft > 0 ? `${counted(redundancyLeft, noun)} can be lost` : `no ${noun} may be lost`;
  const waiting = pendingBytes > 0 ? formatSize(pendingBytes) : status.replicaBehind && 'the latest changes';
  const local = waiting ? ` Still only on this machine: ${waiting}.` : '';
  if (health === 'degraded') {
    const away = down > 0 ? `Bring back or replace ${counted(down, 'store')}.` : 'Run "scarfs scrub --repair".';
    const advice = stores.some(({ hold }) => hold) ? 'Some stores are on hold: see below.' : away;
    return [`Degraded: everything can be read, and ${margin('more store')}. ${advice}${local}`, 'yellow'];
  }
  if (waiting) return [`Safe so far: ${margin('store')}.${local} "scarfs sync" waits for that.`, 'yellow'];
  return [`Safe: everything is in the pool, and ${margin('store')}.`, 'green'];
}

function printFindings({ problems = [], forks = [], lost = [], k }: DriveStatus): void {
  for (const problem of problems) print(problem);
  for (const { store, timeMs, home } of forks) {
    const origin = `${timeMs === null ? '' : `, synced ${formatTime(timeMs)}`}${home === null ? '' : ` from ${home}`}`;
    print(`Fork: ${store} holds changes that this home lacks${origin}. Nothing is written to it.`);
  }
  if (forks.length > 0) {
    const stores = forks.map(({ store }) => `'${store}'`).join(' ') + (forks.length < k ? ' OTHER-STORES' : '');
    print(`  To copy them out: scarfs recover --home NEW-HOME ${stores}; scarfs export --home NEW-HOME / DEST`);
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

function facts(status: DriveStatus, mount: MountInfo | null): string[][] {
  const { degradedStripes, unreadableStripes, movesWaitingForBudget } = status;
  const damage =
    degradedStripes + unreadableStripes > 0 ? ` (${degradedStripes} degraded, ${unreadableStripes} unreadable)` : '';
  const budget = movesWaitingForBudget > 0 ? ` (${movesWaitingForBudget} wait for budget)` : '';
  const rows = [
    [
      'Mounted',
      mount
        ? `${mount.mountPoint} (${mount.readOnly ? 'read-only, ' : ''}${mount.driver} driver, process ${mount.pid})`
        : 'no',
    ],
    ['Coding', `${status.k}-of-${status.n}, units of ${formatSize(status.unitSizeBytes)}, ${status.codec} codec`],
    [
      'Holds',
      `${counted(status.files, 'file')}, ${counted(status.snapshots, 'snapshot')}, ${counted(status.stripes, 'stripe')}${damage}`,
    ],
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
    .addOption(jsonOption())
    .action(async (options: { json?: boolean }) => {
      const status = await runOperation(command, 'status', null);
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
  addExamples(command, 'status', 'status --json');
}
