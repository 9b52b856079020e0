import type { Command } from 'commander';
import { runOperation } from '../control/run-operation.js';
import { addExamples, jsonOption } from '../input/options.js';
import { pathToLookAt } from '../input/volume-path.js';
import { describeSnapshots, formatMode, formatModified, formatSizeOf } from '../output/entries.js';
import { printJson, printTable } from '../output/terminal.js';

export function define(command: Command): void {
  command
    .description(
      'List each different version of a file or a folder, oldest first, with the snapshots that have it. ' +
        'To get one back, export .snapshots/NAME/PATH. No file is read, so nothing moves.',
    )
    .argument('<path>', 'inside the volume or under its mount point; it need not be there any more')
    .addOption(jsonOption())
    .action(async (path: string, { json }: { json?: boolean }) => {
      const report = await runOperation(command, 'versions', await pathToLookAt(command, path));
      if (json) return printJson(report);
      const rows = report.versions.map((version) => [
        formatModified(version),
        formatSizeOf(version),
        formatMode(version),
        [describeSnapshots(version.snapshots, report.snapshots), version.live && 'now'].filter(Boolean).join(', and '),
      ]);
      printTable([['MODIFIED', 'SIZE', 'MODE', 'IN'], ...rows], [1]);
    });
  addExamples(command, 'versions /Documents/report.odt');
}
