import type { Command } from 'commander';
import { addExamples } from '../input/options.js';
import { storesOption, withScarRequest } from '../input/scar-request.js';
import { readPassphrase } from '../input/secrets/passphrase.js';
import { storeSpecs } from '../input/store-arguments.js';
import { writeOutput } from '../output/output-file.js';

export function define(command: Command): void {
  command
    .description(
      'Fetch what put stored under a name and a passphrase. Any k of its stores will do, in any order. ' +
        'The file is written, or replaced, only once all of it has been verified.',
    )
    .argument('<name>', 'the name it was put under')
    .argument('<file>', 'where to write it; - is standard output')
    .addOption(storesOption())
    .action(async (name: string, file: string, options: { store: string[] }) => {
      const specs = await storeSpecs(options.store);
      const passphrase = await readPassphrase(command);
      const { getNamed } = await import('../../scar/get.js');
      await withScarRequest(name, passphrase, specs, (request) => writeOutput(file, getNamed(request)));
    });
  addExamples(command, 'get taxes taxes.pdf --store /disk3/box /disk1/box', 'get photos - --store a b c | tar x');
}
