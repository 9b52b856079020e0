import type { Command } from 'commander';
import { ScarfsError } from '../../errors.js';
import { keepsAny, planPruning } from '../../files/retention.js';
import { nameForTime } from '../../files/snapshot-list.js';
import { type JudgedSnapshot, oldestFirst } from '../../files/snapshot-order.js';
import { rememberedIn } from '../config/settings.js';
import { runOperation } from '../control/run-operation.js';
import type { KeepOptions } from '../input/keep-options.js';
import { keepOptions, policyOf } from '../input/keep-options.js';
import { addExamples, addSubcommand, homeOf, takeOverOption } from '../input/options.js';
import { parseTime } from '../input/times.js';
import { counted, formatSize, formatTime } from '../output/figures.js';
import { CHANGE_SIGNS } from '../output/reports/backup-report.js';
import { notify, print, printJson, printTable, warn } from '../output/terminal.js';
import { warnOfBareMountPoint } from '../places/bare-mount-point.js';

const NAMED_SNAPSHOTS = 5;

type DeleteOptions = { dryRun?: boolean; json?: boolean } & KeepOptions;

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
  const name = given ?? nameForTime(options.time ?? Date.now());
  const snapshot = await runOperation(command, 'createSnapshot', { name, createdMs: options.time });
  warnOfDoubtfulTimes([snapshot]);
  if (options.json) printJson(snapshot);
  else print(`Created the snapshot ${snapshot.name}`);
}

async function list(options: { json?: boolean }, command: Command): Promise<void> {
  const snapshots = oldestFirst(await runOperation(command, 'listSnapshots', { sizes: true }));
  warnOfDoubtfulTimes(snapshots);
  if (options.json) printJson(snapshots);
  else if (snapshots.length === 0) notify('There are no snapshots. Make one with "scarfs snapshot create".');
  else {
    const size = (bytes: number | undefined): string => (bytes === undefined ? '-' : formatSize(bytes));
    const rows = snapshots.map(({ name, createdMs, files, sizeBytes, freesBytes, kept }) => [
      name,
      formatTime(createdMs),
      files?.toLocaleString('en-US') ?? '-',
      size(sizeBytes),
      size(freesBytes),
      kept ? 'kept' : '',
    ]);
    printTable([['NAME', 'CREATED', 'FILES', 'SIZE', 'FREES'], ...rows], [2, 3, 4]);
  }
}

async function diff(
  from: string,
  to: string | undefined,
  options: { json?: boolean },
  command: Command,
): Promise<void> {
  const report = await runOperation(command, 'diffSnapshots', { from, to });
  if (options.json) return printJson(report);
  const kinds = ['added', 'removed', 'changed'] as const;
  const lines = kinds.flatMap((kind) => report[kind].map((path) => ({ path, sign: CHANGE_SIGNS[kind] })));
  for (const { path, sign } of lines.sort((a, b) => (a.path < b.path ? -1 : 1))) print(`${sign} ${path}`);
  notify(
    lines.length > 0 ? `${kinds.map((kind) => `${report[kind].length} ${kind}`).join(', ')}.` : 'They are the same.',
  );
}

async function keep(given: string[], options: { off?: boolean; json?: boolean }, command: Command): Promise<void> {
  const names = await runOperation(command, 'keepSnapshots', { names: given, isKept: !options.off });
  if (options.json) return printJson({ names, kept: !options.off });
  for (const name of names)
    print(`The snapshot ${name} is ${options.off ? 'pruned like any other' : 'kept until you delete it'}.`);
}

async function prune(options: DeleteOptions, command: Command): Promise<void> {
  const policy = policyOf({ ...rememberedIn(homeOf(command)), ...options }) ?? {};
  if (!keepsAny(policy)) {
    throw new ScarfsError('usage', 'That would keep no snapshot. Give a rule such as --keep-daily 7.');
  }
  const plan = planPruning(await runOperation(command, 'listSnapshots', null), policy);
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
  const byRule = policyOf(options) !== undefined;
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
  for (const option of keepOptions()) command.addOption(option);
  return command.option('-n, --dry-run', 'only say what would be deleted').addOption(takeOverOption());
}

export function define(command: Command): void {
  command.description(
    'Snapshots copy no data. Each is read-only under .snapshots/NAME, and the newest is also called latest.',
  );
  command.hook('preAction', warnOfBareMountPoint);
  addExamples(command, 'snapshot create before-upgrade', 'snapshot prune --keep-daily 7 --keep-monthly 12');
  addSubcommand(command, 'create', 'record the volume as it is now', '', ['snapshot create monday'])
    .argument('[name]', 'by default the date and time')
    .option('--time <time>', 'the time to record instead of now, such as "2026-03-01 18:30"', parseTime)
    .addOption(takeOverOption())
    .action(create);
  addSubcommand(
    command,
    'list',
    'show the snapshots, oldest first',
    'FREES is the data that only this snapshot has, and that deleting it would free.',
    ['snapshot list'],
  ).action(list);
  addSubcommand(
    command,
    'diff',
    'list what was added (+), removed (-) and changed (M)',
    'No file is read, so nothing moves.',
    ['snapshot diff monday tuesday', 'snapshot diff latest'],
  )
    .argument('<a>', 'a snapshot')
    .argument('[b]', 'another; by default the live tree')
    .action(diff);
  addSubcommand(command, 'keep', 'protect snapshots from pruning', 'They can still be deleted by name.', [
    'snapshot keep before-upgrade',
  ])
    .argument('<name...>', 'the snapshots')
    .option('--off', 'end the protection')
    .addOption(takeOverOption())
    .action(keep);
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
      'Days are local, and weeks start on Monday. A snapshot dated in the future displaces none. Without rules, those that "scarfs config" shows are used.',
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
