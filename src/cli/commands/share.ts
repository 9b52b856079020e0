import { type Command, Option } from 'commander';
import { ScarfsError } from '../../errors.js';
import { runOperation } from '../control/run-operation.js';
import { addExamples, jsonOption, takeOverOption } from '../input/options.js';
import { volumePath } from '../input/volume-path.js';
import { formatSize, formatTime } from '../output/figures.js';
import { notify, print, printJson, printTable, warn } from '../output/terminal.js';

interface Options {
  list?: boolean;
  show?: string;
  withCredentials?: boolean;
  json?: boolean;
}

async function list(command: Command, json?: boolean): Promise<void> {
  const shares = await runOperation(command, 'listShares', null);
  if (json) return printJson({ shares });
  if (shares.length === 0) return notify('Nothing is shared.');
  const rows = shares.map(({ id, createdMs, sizeBytes, path }) => [
    id,
    formatTime(createdMs),
    formatSize(sizeBytes),
    path,
  ]);
  printTable([['ID', 'SHARED', 'SIZE', 'PATH'], ...rows], [2]);
}

export function define(command: Command): void {
  command
    .description(
      'Publish a copy of a file or a tree, as it is now, under a key of its own, and print its capability. ' +
        'Whoever has that and can reach k of the stores can fetch the copy, and read nothing else.',
    )
    .argument('[path]', 'inside the volume or under its mount point; also .snapshots/NAME')
    .addOption(new Option('--list', 'list the shares').conflicts(['show', 'withCredentials']))
    .option('--show <id>', 'print the capability of a share again')
    .option('--with-credentials', "put the stores' keys and invitations in the capability: its holder can then delete")
    .addOption(takeOverOption())
    .addOption(jsonOption())
    .action(async (path: string | undefined, { list: lists, show, withCredentials = false, json }: Options) => {
      if ((path !== undefined) === (lists === true || show !== undefined))
        throw new ScarfsError('usage', 'Give either a path to share, --list or --show.');
      if (lists) return list(command, json);
      const shared =
        path === undefined
          ? await runOperation(command, 'showShare', { id: show as string, withCredentials })
          : await runOperation(command, 'share', { path: await volumePath(command, path), withCredentials });
      if (json) printJson(shared);
      else print(shared.capability);
      for (const warning of shared.warnings) warn(warning);
    });
  addExamples(command, 'share /photos/2024 > photos.cap', 'share --list');
}
