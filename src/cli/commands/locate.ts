import type { Command } from 'commander';
import { runOperation } from '../control/run-operation.js';
import { addExamples, jsonOption } from '../input/options.js';
import { volumePath } from '../input/volume-path.js';
import { notify, print, printJson, printTable } from '../output/terminal.js';

export function define(command: Command): void {
  command
    .description("Show the store and the name of each of a file's units. This counts as no access, so nothing moves.")
    .argument('<path>', 'a file, inside the volume or under its mount point')
    .addOption(jsonOption())
    .action(async (path: string, options: { json?: boolean }) => {
      const location = await runOperation(command, 'locate', await volumePath(command, path));
      if (options.json) return printJson(location);
      if (location.stripes.length === 0) notify(`${path} has no units: it holds no data, or is not yet in the pool.`);
      for (const [index, { packed, units, decoys }] of location.stripes.entries()) {
        const waiting = units.length === 0 ? ' is not in the pool yet. "scarfs sync" waits for that.' : '';
        print(`Stripe ${index + 1}${packed ? ' (a pack, which other files may share)' : ''}${waiting}`);
        printTable([
          ...units.map(({ name, store }) => ['', name, store]),
          ...decoys.map(({ name, store }) => ['', name, store, 'decoy']),
        ]);
      }
    });
  addExamples(command, 'locate ~/drive/taxes.pdf', 'locate /taxes.pdf --json');
}
