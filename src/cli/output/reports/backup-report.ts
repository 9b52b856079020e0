import type { BackupReport } from '../../../reports.js';
import { counted, formatSize } from '../figures.js';
import { notify, print, warn } from '../terminal.js';

export const CHANGE_SIGNS = { new: '+', added: '+', changed: 'M', removed: '-' } as const;

const number = (count: number): string => count.toLocaleString('en-US');

/** A sentence a line. They name no file. */
export function summaryOf(report: BackupReport): string[] {
  const { changed, removed, unchanged, failed, snapshot, pruned, dryRun } = report;
  const unreadable = failed.length > 0 ? `, ${number(failed.length)} left out` : '';
  const [added, total] = [formatSize(report.bytesAdded), formatSize(report.totalBytes)];
  const pruning =
    pruned.length > 0 ? ` ${dryRun ? 'Would prune' : 'Pruned'} ${counted(pruned.length, 'snapshot')}.` : '';
  return [
    `Files: ${number(report.new)} new, ${number(changed)} changed, ${number(removed)} removed, ${number(unchanged)} unchanged${unreadable}.`,
    dryRun
      ? `Would add up to ${added}, of ${total} in all.`
      : `Read ${formatSize(report.bytesRead)} and added ${added}, of ${total} in all.`,
    `${dryRun ? 'This was a dry run: nothing was changed.' : `Made the snapshot ${snapshot}.`}${pruning}`,
  ];
}

export function printBackup(report: BackupReport, isVerbose: boolean): void {
  for (const { change, path } of report.paths) print(`${CHANGE_SIGNS[change]} ${path}`);
  const unlisted = report.new + report.changed + report.removed - report.paths.length;
  if (report.paths.length > 0 && unlisted > 0) print(`and ${number(unlisted)} more`);
  for (const path of isVerbose ? report.leftOut : []) print(`Passed by ${path}`);
  for (const name of isVerbose || report.dryRun ? report.pruned : [])
    print(`${report.dryRun ? 'Would prune' : 'Pruned'} ${name}`);
  for (const { source, path } of report.copies)
    print(`${report.dryRun ? 'Would back' : 'Backed'} up ${source} as ${path}`);
  for (const line of summaryOf(report)) print(line);
  if (report.sync?.outcome !== 'synced') return;
  if (report.failed.length > 0) print('All that could be read is on every store.');
  else print('Everything is on every store.', 'green');
}

export function printBackupProblems({ warnings, failed }: BackupReport): void {
  for (const warning of warnings) warn(warning);
  for (const { path, reason } of failed) notify(`${path} was left out, and keeps any copy that it had: ${reason}.`);
}
