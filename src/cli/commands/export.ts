import type { Command } from 'commander';
import { greetingOf } from '../control/client.js';
import { runOperation } from '../control/run-operation.js';
import { localArgument } from '../input/local-argument.js';
import { withFolderSlash } from '../input/local-paths.js';
import { addExamples, homeOf, jsonOption } from '../input/options.js';
import { volumePath } from '../input/volume-path.js';
import { isStandardOutput, withStandardOutput } from '../output/output-file.js';
import { concludeTransfer } from '../output/reports/transfer-report.js';

export function define(command: Command): void {
  command
    .description(
      'Copy a file or a tree out of the volume with all its attributes. Nothing is overwritten. ' +
        'If it is interrupted, run it again to resume. ' +
        'A damaged file is named and left out, the rest is exported, and the exit status is 4.',
    )
    .argument('<path>', 'inside the volume or under its mount point; also .snapshots/NAME')
    .argument(
      '<dest>',
      'the copy: a new name, an empty folder for a tree, or a folder to put a file in; end a new one with /; - is standard output',
    )
    .option('--no-rekey', 'leave what is read where it is; for a full restore, where moving it would double the bill')
    .addOption(jsonOption())
    .action(async (path: string, dest: string, options: { json?: boolean; rekey: boolean }) => {
      if (isStandardOutput(dest)) {
        const source = await volumePath(command, path);
        return withStandardOutput(options.json, (write) =>
          options.rekey
            ? runOperation(command, 'exportToOutput', source, write)
            : runOperation(command, 'exportUnmarked', { path: source, destination: null }, write),
        );
      }
      const mountPoint = (await greetingOf(homeOf(command)))?.mountPoint;
      const destination = withFolderSlash(await localArgument(dest, mountPoint), dest);
      const report = await runOperation(command, options.rekey ? 'exportTree' : 'exportUnmarked', {
        path: await volumePath(command, path),
        destination,
      });
      concludeTransfer('Exported', report, options.json);
    });
  addExamples(command, 'export / restored', 'export .snapshots/monday/taxes.pdf .', 'export /photos.tar - | tar x');
}
