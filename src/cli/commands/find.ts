import { type Command, Option } from 'commander';
import { ScarfsError } from '../../errors.js';
import type { FoundPath } from '../../reports.js';
import { runOperation } from '../control/run-operation.js';
import { addExamples, jsonOption } from '../input/options.js';
import { restoreBytes } from '../input/volume-path.js';
import { longLine } from '../output/entries.js';
import { printRows } from '../output/row-printer.js';
import { notify } from '../output/terminal.js';

interface Options {
  ignoreCase?: boolean;
  live?: boolean;
  snapshot?: string;
  long?: boolean;
  json?: boolean;
}

async function find(
  pattern: string,
  { ignoreCase, live, snapshot, long, json }: Options,
  command: Command,
): Promise<void> {
  if (pattern.trim() === '') throw new ScarfsError('usage', "The pattern is empty. Give one such as '*.pdf'.");
  const lineOf = (found: FoundPath): string => {
    const path = found.live ? found.path : `/.snapshots/${found.snapshots.at(-1)}${found.path}`;
    return long ? longLine(found, path) : path;
  };
  const bytes = restoreBytes(pattern, pattern);
  await printRows(json, lineOf, async (output) => {
    const count = await runOperation(
      command,
      'find',
      { pattern: bytes, ignoresCase: ignoreCase, live, snapshot },
      output,
    );
    const advice = /[*?/]/.test(pattern) ? '' : ` For part of a name, give '*${pattern}*'.`;
    if (count === 0 && !json) notify(`Nothing matches.${advice}`);
  });
}

export function define(command: Command): void {
  command
    .description(
      'Search the volume and all its snapshots by name. Each path is printed once: as it is in the live tree or, if it ' +
        'has gone from there, in the newest snapshot that has it. No file is read, so nothing moves.',
    )
    .argument('<pattern>', 'a name, with *, ? and [a-z]; with a slash, a path, where ** stands for any folders')
    .option('-i, --ignore-case', 'take capital and small letters for the same')
    .addOption(new Option('--live', 'search only the live tree').conflicts('snapshot'))
    .option('--snapshot <name>', 'search only this snapshot')
    .option('-l, --long', 'show mode, owner, size and time')
    .addOption(jsonOption())
    .action(find);
  addExamples(command, "find -i '*report*'", "find 'Documents/**/*.pdf' --snapshot latest");
}
