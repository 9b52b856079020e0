import type { Command } from 'commander';
import { ScarfsError } from '../../errors.js';
import { runOperation } from '../control/run-operation.js';
import { addExamples } from '../input/options.js';
import { pathToLookAt } from '../input/volume-path.js';
import { withStandardOutput } from '../output/output-file.js';
import { printJson } from '../output/terminal.js';

const MAX_JSON_BYTES = 64 * 1024 * 1024;

async function printAsJson(command: Command, path: Buffer): Promise<void> {
  const pieces: Buffer[] = [];
  let sizeBytes = 0;
  await runOperation(command, 'exportToOutput', path, async (bytes) => {
    sizeBytes += bytes.length;
    if (sizeBytes > MAX_JSON_BYTES) throw new ScarfsError('usage', 'The file has more than 64 MiB. Leave out --json.');
    pieces.push(Buffer.from(bytes));
  });
  printJson({ sizeBytes, base64: Buffer.concat(pieces).toString('base64') });
}

export function define(command: Command): void {
  command
    .description(
      'Write a file of the volume or of a snapshot to standard output, byte for byte. Exits 4 if it is damaged.',
    )
    .argument('<path>', 'inside the volume or under its mount point; also under .snapshots/NAME and .snapshots/latest')
    .option('--json', 'print its size and its bytes in base 64, for a file of up to 64 MiB')
    .action(async (argument: string, { json }: { json?: boolean }) => {
      const path = await pathToLookAt(command, argument);
      if (json) await printAsJson(command, path);
      else await withStandardOutput(false, (write) => runOperation(command, 'exportToOutput', path, write));
    });
  addExamples(command, 'cat /Documents/notes.txt', 'cat .snapshots/monday/Documents/notes.txt | diff - notes.txt');
}
