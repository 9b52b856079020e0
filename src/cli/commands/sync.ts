import type { Command } from 'commander';
import { addExamples, jsonOption, takeOverOption } from '../options.js';
import { printJson } from '../output.js';
import { concludeSync, runOperation } from '../run-operation.js';

export function define(command: Command): void {
  command
    .description(
      'Wait until everything written is in the pool, and carry out the deletions that are due. ' +
        'Exits 3 if some store lacks its units, and 1 if something is not in the pool.',
    )
    .addOption(takeOverOption())
    .addOption(jsonOption())
    .action(async (options: { json?: boolean }) => {
      const report = await runOperation(command, 'sync', null);
      if (options.json) printJson(report);
      concludeSync(report);
    });
  addExamples(command, 'sync');
}
