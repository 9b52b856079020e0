import type { Command } from 'commander';
import { ScarfsError } from '../../errors.js';
import { applyRetention, RETENTION_RULES, type RetentionPolicy, type RetentionRule } from '../../files/retention.js';
import { type JudgedSnapshot, oldestFirst } from '../../files/snapshot-order.js';
import { runOperation } from '../control/run-operation.js';
import { addExamples, addSubcommand, takeOverOption } from '../input/options.js';
import { wholeNumber } from '../input/quantities.js';
import { parseTime } from '../input/times.js';
import { counted, formatTime } from '../output/figures.js';
import { notify, print, printJson, printTable, warn } from '../output/terminal.js';
import { warnOfBareMountPoint } from '../places/bare-mount-point.js';

const NAMED_SNAPSHOTS = 5;

type DeleteOptions = { dryRun?: boolean; json?: boolean } & {
  [Rule in RetentionRule as `keep${Capitalize<Rule>}`]?: number;
};

function policyOf(options: DeleteOptions): RetentionPolicy {
  const { keepLast, keepHourly, keepDaily, keepWeekly, keepMonthly, keepYearly } = options;
  return {
    last: keepLast,
    hourly: keepHourly,
    daily: keepDaily,
    weekly: keepWeekly,
    monthly: keepMonthly,
    yearly: keepYearly,
  };
}

function warnOfDoubtfulTimes(snapshots: readonly JudgedSnapshot[]): void {
  const named = (some: readonly JudgedSnapshot[]): string =>
    some
      .slice(0, NAMED_SNAPSHOTS)
      .map(({ name }) => name)
      .join(', ') + (some.length > NAMED_SNAPSHOTS ? ' and more' : '');
  const misdated = snapshots.filter(({ orderMs }) => orderMs !== undefined);
  const future = snapshots.filter(({ orderMs, createdMs }) => orderMs === undefined && createdMs > Date.now());
  if (misdated.length > 0) {
    warn(`The clock is wrong, or may have been for: ${named(misdated)}. Such snapshots go by the order of making.`);
  }
  if (future.length > 0) warn(`Dated in the future: ${named(future)}. Pruning keeps such snapshots beside the others.`);
}

async function create(
  given: string | undefined,
  options: { time?: number; json?: boolean },
  command: Command,
): Promise<void> {
  const name =
    given ??
    formatTime(options.time ?? Date.now())
      .replace(' ', '_')
      .replaceAll(':', '');
  const snapshot = await runOperation(command, 'createSnapshot', { name, createdMs: options.time });
  warnOfDoubtfulTimes([snapshot]);
  if (options.json) printJson(snapshot);
  else print(`Created the snapshot ${snapshot.name}`);
}

async function list(options: { json?: boolean }, command: Command): Promise<void> {
  const snapshots = oldestFirst(await runOperation(command, 'listSnapshots', null));
  warnOfDoubtfulTimes(snapshots);
  if (options.json) printJson(snapshots);
  else if (snapshots.length === 0) notify('There are no snapshots. Make one with "scarfs snapshot create".');
  else printTable([['NAME', 'CREATED'], ...snapshots.map(({ name, createdMs }) => [name, formatTime(createdMs)])]);
}

async function prune(options: DeleteOptions, command: Command): Promise<void> {
  const policy = policyOf(options);
  if (!Object.values(policy).some((count) => count > 0)) {
    throw new ScarfsError('usage', 'That would keep no snapshot. Give a rule such as --keep-daily 7.');
  }
  const plan = applyRetention(await runOperation(command, 'listSnapshots', null), policy);
  warnOfDoubtfulTimes(plan);
  const names = (kept: boolean): string[] =>
    plan.filter(({ keptBy }) => keptBy.length > 0 === kept).map(({ name }) => name);
  const [kept, deleted] = [names(true), names(false)];
  const dryRun = options.dryRun === true;
  if (!dryRun && deleted.length > 0) await runOperation(command, 'deleteSnapshots', deleted);
  if (options.json) return printJson({ kept, deleted, dryRun });
  printTable(
    plan.map(({ name, createdMs, keptBy }) => [
      keptBy.length > 0 ? 'keep' : 'delete',
      name,
      formatTime(createdMs),
      keptBy.join(', '),
    ]),
  );
  print(`${dryRun ? 'Would delete' : 'Deleted'} ${counted(deleted.length, 'snapshot')}, leaving ${kept.length}.`);
}

async function remove(names: string[], options: DeleteOptions, command: Command): Promise<void> {
  const byRule = Object.values(policyOf(options)).some((count) => count !== undefined);
  if (byRule === names.length > 0) throw new ScarfsError('usage', 'Give either names of snapshots or --keep rules.');
  if (byRule) return prune(options, command);
  const deleted = [...new Set(names)];
  const dryRun = options.dryRun === true;
  if (dryRun) {
    const snapshots = await runOperation(command, 'listSnapshots', null);
    const unknown = deleted.find((name) => !snapshots.some((snapshot) => snapshot.name === name));
    if (unknown !== undefined) throw new ScarfsError('failed', `There is no snapshot named ${unknown}.`);
  } else {
    await runOperation(command, 'deleteSnapshots', deleted);
  }
  if (options.json) printJson({ deleted, dryRun });
  else print(`${dryRun ? 'Would delete' : 'Deleted'} ${counted(deleted.length, 'snapshot')}.`);
}

async function restore(name: string, options: { json?: boolean }, command: Command): Promise<void> {
  await runOperation(command, 'restoreSnapshot', name);
  if (options.json) printJson({ restored: name });
  else print(`The volume is as it was in the snapshot ${name}`);
}

function addKeepOptions(command: Command): Command {
  for (const rule of RETENTION_RULES) {
    const periods = rule === 'daily' ? 'days' : rule.replace(/ly$/, 's');
    const help =
      rule === 'last'
        ? 'keep the newest snapshots'
        : `keep the newest of each of this many ${periods}, counting those that have one`;
    command.option(`--keep-${rule} <count>`, help, wholeNumber(0));
  }
  return command.option('--dry-run', 'only say what would be deleted').addOption(takeOverOption());
}

export function define(command: Command): void {
  command.description('Snapshots copy no data. Each is read-only under .snapshots/NAME in the mount.');
  command.hook('preAction', warnOfBareMountPoint);
  addExamples(command, 'snapshot create before-upgrade', 'snapshot prune --keep-daily 7 --keep-monthly 12');
  addSubcommand(command, 'create', 'record the volume as it is now', '', ['snapshot create monday'])
    .argument('[name]', 'by default the date and time')
    .option('--time <time>', 'the time to record instead of now, such as "2026-03-01 18:30"', parseTime)
    .addOption(takeOverOption())
    .action(create);
  addSubcommand(command, 'list', 'show the snapshots, oldest first', '', ['snapshot list']).action(list);
  addKeepOptions(
    addSubcommand(command, 'delete', 'delete snapshots by name, or as prune does', '', ['snapshot delete monday']),
  )
    .argument('[name...]', 'the snapshots to delete')
    .action(remove);
  addKeepOptions(
    addSubcommand(
      command,
      'prune',
      'delete the snapshots that no rule keeps',
      'Days are local, and weeks start on Monday. A snapshot dated in the future displaces none.',
      ['snapshot prune --keep-daily 7 --keep-weekly 4 --dry-run'],
    ),
  ).action(prune);
  addSubcommand(
    command,
    'restore',
    'make the whole volume what it was in a snapshot',
    'Changes since then are lost, unless another snapshot holds them. To get single files back, copy them from .snapshots/NAME.',
    ['snapshot restore monday'],
  )
    .argument('<name>', 'the snapshot, which is kept')
    .addOption(takeOverOption())
    .action(restore);
}
