import type { TransferReport } from '../../../transfer/items.js';
import { EXIT } from '../exit.js';
import { counted, formatSize } from '../figures.js';
import { notify, print, printJson, warn } from '../terminal.js';

/** Tells what was copied and what was not, and sets the exit status. */
export function concludeTransfer(verb: string, report: TransferReport, json = false): void {
  const { files, directories, bytes, damaged, failed, warnings, destination } = report;
  const where = destination === undefined ? '' : `, to ${destination} in the volume`;
  if (json) printJson(report);
  else print(`${verb} ${counted(files, 'file')} and ${counted(directories, 'folder')}, ${formatSize(bytes)}${where}.`);
  for (const warning of warnings) warn(warning);
  for (const { path, reason } of failed) notify(`${path} was left out: ${reason}.`);
  for (const path of damaged) notify(`${path} is damaged or out of reach, and was left out.`);
  if (damaged.length > 0) {
    notify(
      'Parts of these files cannot be had. "scarfs status" shows whether they are lost, or which stores to bring back.',
    );
    process.exitCode = EXIT.unreadable;
  } else if (failed.length > 0) process.exitCode = EXIT.failed;
}
