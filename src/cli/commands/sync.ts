import type { Command } from 'commander';
import { concludeSync, runOperation } from '../control/run-operation.js';
import { addExamples, jsonOption, takeOverOption } from '../input/options.js';
import { printJson } from '../output/terminal.js';
import { warnOfBareMountPoint } from '../places/bare-mount-point.js';

export function define(command: Command): void {
  command
    .description(
      'Wait until everything written is in the pool, and carry out the deletions that are due. ' +
        'Exits 3 if some store lacks its units, 4 if files are known to be lost, and 1 if something is not in the pool.',
    )
    .addOption(takeOverOption())
    .addOption(jsonOption())
    .hook('preAction', warnOfBareMountPoint)
    .action(async (options: { json?: boolean }) => {
      const report = await runOperation(command, 'sync', null);
      if (options.json) printJson(report);
      concludeSync(report);
    });
  addExamples(command, 'sync');
}
