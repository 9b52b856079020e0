import type { Command } from 'commander';
import { greetingOf } from '../control/client.js';
import { runOperation } from '../control/run-operation.js';
import { localArgument } from '../input/local-argument.js';
import { withFolderSlash } from '../input/local-paths.js';
import { addExamples, homeOf, jsonOption, takeOverOption } from '../input/options.js';
import { volumePath } from '../input/volume-path.js';
import { concludeTransfer } from '../output/reports/transfer-report.js';

export function define(command: Command): void {
  command
    .description(
      'Copy a local file or tree into the volume with all its attributes. Folders are merged. ' +
        'If it is interrupted, run it again to resume. ' +
        'What cannot be copied is named and left out, the rest is imported, and the exit status is 1.',
    )
    .argument('<source>', 'a local file or folder')
    .argument(
      '<path>',
      'the copy, inside the volume or under its mount point; or a folder to put a file in; end a new one with /',
    )
    .option('--overwrite', 'replace the files that are in the volume already, unless they are unchanged')
    .addOption(takeOverOption())
    .addOption(jsonOption())
    .action(async (source: string, path: string, { overwrite, json }: { overwrite?: boolean; json?: boolean }) => {
      const mountPoint = (await greetingOf(homeOf(command)))?.mountPoint;
      const request = {
        source: await localArgument(source, mountPoint),
        path: withFolderSlash(await volumePath(command, path), path),
      };
      const report = await runOperation(command, 'importTree', { ...request, overwrite, mountPoint });
      concludeTransfer('Imported', report, json);
    });
  addExamples(command, 'import ~/photos /photos', 'import --overwrite taxes.pdf /papers');
}
