import type { Command } from 'commander';
import { displayAddress } from '../../../stores/address.js';
import type { StoreSpec } from '../../../stores/store.js';
import { addExamples, homeOf, jsonOption } from '../input/options.js';
import { readSecret } from '../input/passphrase.js';
import { STORE_HELP, storeSpecs } from '../input/store-arguments.js';
import { counted } from '../output/figures.js';
import { withJob } from '../output/progress.js';
import { notify, print, printJson, warn } from '../output/terminal.js';

function tellOfMissing(missing: readonly string[], given: readonly StoreSpec[]): void {
  const unusable = missing.filter((name) => given.some(({ address }) => displayAddress(address) === name));
  const notGiven = missing.filter((name) => !unusable.includes(name));
  const advice =
    'If one has moved, use "scarfs store set --address". If it is lost, use "scarfs store add" and "scarfs store remove".';
  if (unusable.length > 0) warn(`These stores of the volume could not be used: ${unusable.join(', ')}. ${advice}`);
  if (notGiven.length > 0) {
    notify(`Stores that were not given keep their addresses: ${notGiven.join(', ')}. "scarfs status" checks them.`);
  }
}

async function recover(
  args: string[],
  options: { acceptOlder?: boolean; json?: boolean },
  command: Command,
): Promise<void> {
  const home = homeOf(command);
  const stores = await storeSpecs(args);
  const secret = await readSecret(command);
  const { recoverDrive } = await import('../../volume/drive.js');
  const { acceptOlder } = options;
  const report = await withJob((job) => recoverDrive({ home, secret, stores, acceptOlder, log: notify, ...job }));
  for (const warning of report.warnings) warn(warning);
  tellOfMissing(report.missingStores, stores);
  if (options.json) printJson({ home, ...report });
  else print(`Recovered the volume, with ${counted(report.files, 'file')}, into ${home}. It can be mounted now.`);
}

export function define(command: Command): void {
  command
    .description(
      'Make a new home from the passphrase, or the recovery key, and any k stores in any order. In a pool of more ' +
        'than n stores, all but n - k are needed. Nothing is written to the stores.',
    )
    .argument('<store...>', STORE_HELP)
    .option('--accept-older', 'fall back to an older state if the newest cannot be read; later changes are lost')
    .addOption(jsonOption())
    .action(recover);
  addExamples(
    command,
    'recover /disk1/pool /disk3/pool',
    'recover --recovery-key-file key.txt /disk1/pool /disk3/pool',
  );
}
