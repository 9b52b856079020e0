import { existsSync } from 'node:fs';
import { basename, join, relative, resolve } from 'node:path';
import type { Command } from 'commander';
import { ScarfsError } from '../../errors.js';
import type { BackupRequest } from '../../transfer/inward/backup.js';
import type { BackupSource } from '../../transfer/inward/sources.js';
import type { Alert } from '../alerts/alert.js';
import { withAlert } from '../alerts/command-alerts.js';
import { applyRemembered, rememberedIn } from '../config/settings.js';
import { greetingOf } from '../control/client.js';
import { concludeSync, runOperation } from '../control/run-operation.js';
import { type BackupOptions, backupOptions, excludesOf } from '../input/backup-options.js';
import { type KeepOptions, keepOptions, policyOf } from '../input/keep-options.js';
import { localArgument } from '../input/local-argument.js';
import { addExamples, homeOf, jsonOption, takeOverOption } from '../input/options.js';
import { parseTime } from '../input/times.js';
import { restoreBytes, volumePath } from '../input/volume-path.js';
import { EXIT } from '../output/exit.js';
import { counted } from '../output/figures.js';
import { printBackup, printBackupProblems, summaryOf } from '../output/reports/backup-report.js';
import { printJson, warn } from '../output/terminal.js';

interface Options extends BackupOptions, KeepOptions {
  allowEmpty?: boolean;
  dryRun?: boolean;
  verbose?: boolean;
  name?: string;
  time?: number;
  json?: boolean;
}

/** Its copy is named after what was typed, even if that is a symlink. */
async function sourceOf(argument: string, mountPoint: string | undefined): Promise<BackupSource> {
  const [path, typed] = [await localArgument(argument, mountPoint), resolve(argument)];
  return { path, typed, name: restoreBytes(basename(typed) || 'rootfs', argument) };
}

/** The shell completes a path from the working folder, but a pattern starts at the source. */
function warnOfLocalPaths(excludes: readonly string[], sources: readonly string[]): void {
  for (const pattern of excludes.filter((one) => /^[^/].*\/./.test(one) && existsSync(one))) {
    const source = sources.find((one) => resolve(pattern).startsWith(`${resolve(one)}/`));
    if (source !== undefined && !existsSync(join(source, pattern)))
      warn(`Patterns start at the source, so ${pattern} excludes nothing. Write /${relative(source, pattern)}.`);
  }
}

async function requestOf(args: string[], options: Options, command: Command): Promise<BackupRequest> {
  const home = homeOf(command);
  const given = args.length > 0 ? args : (rememberedIn(home).source ?? []);
  if (given.length === 0)
    throw new ScarfsError('usage', 'Name what to back up, or have it remembered with "scarfs config set source PATH".');
  const mountPoint = (await greetingOf(home))?.mountPoint;
  const { excludeCaches, oneFileSystem, allowEmpty, dryRun, name } = options;
  const excludes = await excludesOf(options);
  warnOfLocalPaths(excludes, given);
  return {
    ...{ excludeCaches, oneFileSystem, allowEmpty, dryRun, name, mountPoint },
    sources: await Promise.all(given.map((argument) => sourceOf(argument, mountPoint))),
    to: options.to === undefined ? undefined : await volumePath(command, options.to),
    excludes,
    lists: options.verbose,
    createdMs: options.time,
    keep: policyOf(options),
  };
}

async function backup(args: string[], command: Command): Promise<Pick<Alert, 'message' | 'facts'>> {
  applyRemembered(command);
  const options = command.opts<Options>();
  const report = await runOperation(command, 'backup', await requestOf(args, options, command));
  if (options.json) printJson(report);
  else printBackup(report, options.verbose === true);
  printBackupProblems(report);
  if (report.sync) concludeSync(report.sync);
  // A script may let 3 pass, as with disks that take turns. It must not let this pass with it.
  if (report.failed.length > 0 && process.exitCode !== EXIT.unreadable) process.exitCode = EXIT.failed;
  const { changed, removed, failed, warnings, bytesAdded, snapshot, sync } = report;
  const warned = warnings.length > 0 ? `Its output has ${counted(warnings.length, 'warning')}.` : [];
  return {
    message: [summaryOf(report), warned, sync?.problem ?? []].flat().join(' '),
    facts: {
      SNAPSHOT: snapshot ?? '',
      NEW: report.new,
      CHANGED: changed,
      REMOVED: removed,
      LEFT_OUT: failed.length,
      WARNINGS: warnings.length,
      BYTES_ADDED: bytesAdded,
    },
  };
}

export function define(command: Command): void {
  command
    .description(
      'Make /NAME in the volume equal to each source of that name, then make a snapshot, sync, and prune by any --keep rules. ' +
        'Unchanged files are not read. If it is interrupted, run it again to resume. ' +
        'What cannot be read is named and keeps its last copy, and the exit status is 1. Otherwise it exits as "scarfs sync" does.',
    )
    .argument('[source...]', 'local folders or files; by default those that "scarfs config" shows');
  for (const option of backupOptions()) command.addOption(option);
  command
    .option('--allow-empty', 'go on although a source is empty and its copy is not')
    .option('-n, --dry-run', 'only list the files that may change')
    .option('-v, --verbose', 'list the files that change')
    .option('--name <name>', 'of the snapshot; by default the date and time')
    .option('--time <time>', 'the time to record for the snapshot instead of now', parseTime)
    .addOption(takeOverOption())
    .addOption(jsonOption());
  for (const option of keepOptions()) command.addOption(option.helpGroup('Pruning:'));
  command.action(async (args: string[], { dryRun }: Options) => {
    if (dryRun) await backup(args, command);
    else await withAlert(command, 'backup', () => backup(args, command));
  });
  addExamples(
    command,
    'backup ~/Documents ~/Pictures',
    "backup ~ --exclude '*.iso' --exclude-caches --keep-daily 7 --keep-monthly 12",
    'backup /etc --to /laptop --dry-run',
  );
}
