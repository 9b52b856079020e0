import type { Command } from 'commander';
import { ScarfsError } from '../../errors.js';
import { runOperation } from '../control/run-operation.js';
import { addExamples, jsonOption, takeOverOption } from '../input/options.js';
import { volumePath } from '../input/volume-path.js';
import { concludeMoves } from '../output/reports/move-report.js';
import { notify } from '../output/terminal.js';

interface Options {
  pending?: boolean;
  all?: boolean;
  master?: boolean;
  json?: boolean;
}

async function rekey(args: string[], { pending, all, master, json }: Options, command: Command): Promise<void> {
  if (args.length === 0 && !pending && !all && !master) {
    throw new ScarfsError('usage', 'Say what to rekey: some paths, --pending, --all or --master.');
  }
  const paths: Buffer[] = [];
  for (const argument of args) paths.push(await volumePath(command, argument));
  const report = await runOperation(command, 'rekey', { paths, pending, all, master });
  const renewal = master ? 'The master key is new.' : undefined;
  concludeMoves(report, json, renewal);
  if (renewal && report.waiting + report.unreadable > 0) notify(`${renewal} Only the moves are unfinished.`);
}

export function define(command: Command): void {
  command
    .description(
      'Move data to new places under new keys, and wait until that is done. The old units go at the next ' +
        '"scarfs sync", or by themselves a little later.',
    )
    .argument('[path...]', 'files or folders, inside the volume or under its mount point')
    .option('--pending', 'move now what was read and would move soon')
    .option('--all', 'move everything')
    .option('--master', 'replace the master key, which seals the key-list and its replica')
    .addOption(takeOverOption())
    .addOption(jsonOption())
    .action(rekey);
  addExamples(command, 'rekey ~/drive/taxes', 'rekey --pending', 'rekey --master --all');
}
