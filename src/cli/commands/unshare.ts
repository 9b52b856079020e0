import type { Command } from 'commander';
import { shareId } from '../../codec/keys.js';
import { concludeSync, runOperation } from '../control/run-operation.js';
import { CAPABILITY_HELP, readCapability } from '../input/capability-argument.js';
import { addExamples, jsonOption, takeOverOption } from '../input/options.js';
import { print, printJson, warn } from '../output/terminal.js';

export function define(command: Command): void {
  command
    .description('End a share, and delete its units from the stores. What was fetched before cannot be taken back.')
    .argument('<capability>', `${CAPABILITY_HELP}; or an id from "share --list"`)
    .addOption(takeOverOption())
    .addOption(jsonOption())
    .action(async (argument: string, options: { json?: boolean }) => {
      const id = /^[0-9a-f]{16}$/.test(argument) ? argument : shareId((await readCapability(argument)).key);
      const { share, sync } = await runOperation(command, 'unshare', id);
      if (options.json) printJson({ ...share, sync });
      else print(`Ended the share of ${share.path}.`);
      if (sync.outcome !== 'synced') warn('Some stores keep their units of the share until the next complete sync.');
      concludeSync(sync);
    });
  addExamples(command, 'unshare photos.cap', 'unshare 3f9c2a7be01d4c56');
}
