import type { Command } from 'commander';
import type { PathEntry } from '../../reports.js';
import { runOperation } from '../control/run-operation.js';
import { addExamples, jsonOption } from '../input/options.js';
import { pathToLookAt } from '../input/volume-path.js';
import { longLine } from '../output/entries.js';
import { printRows } from '../output/row-printer.js';

interface Options {
  long?: boolean;
  recursive?: boolean;
  json?: boolean;
}

export function define(command: Command): void {
  command
    .description('List a folder of the volume or of a snapshot. No file is read, so nothing moves.')
    .argument('[path]', 'inside the volume or under its mount point; also .snapshots/NAME and .snapshots/latest', '/')
    .option('-l, --long', 'show mode, owner, size and time')
    .option('-R, --recursive', 'list all below it, by whole paths')
    .addOption(jsonOption())
    .action(async (argument: string, { long, recursive = false, json }: Options) => {
      const path = await pathToLookAt(command, argument);
      const lineOf = (entry: PathEntry): string => {
        const name = recursive ? entry.path : entry.name;
        return long ? longLine(entry, name) : name;
      };
      await printRows(json, lineOf, (output) => runOperation(command, 'list', { path, recursive }, output));
    });
  addExamples(command, 'ls', 'ls -l .snapshots/latest/Documents', 'ls -R /Documents --json');
}
