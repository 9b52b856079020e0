import type { Command } from 'commander';
import { displayAddress } from '../../../stores/address.js';
import type { StoreSpec } from '../../../stores/store.js';
import type { Recovered } from '../../replica/recovery/report.js';
import { addExamples, homeOf, jsonOption } from '../input/options.js';
import { readSecret } from '../input/passphrase.js';
import { STORE_HELP, storeSpecs, warnOfExpiry } from '../input/store-arguments.js';
import { counted, formatDuration, formatTime } from '../output/figures.js';
import { withJob } from '../output/progress.js';
import { notify, print, printJson, warn } from '../output/terminal.js';

function tellOfMissing({ missingStores: missing, detachedStores }: Recovered, given: readonly StoreSpec[]): void {
  const unusable = missing.filter((name) => given.some(({ address }) => displayAddress(address) === name));
  const notGiven = missing.filter((name) => !unusable.includes(name));
  const advice =
    'If one has moved, use "scarfs store set --address". If it is lost, use "scarfs store add" and "scarfs store remove".';
  if (unusable.length > 0) warn(`These stores of the volume could not be used: ${unusable.join(', ')}. ${advice}`);
  if (notGiven.length > 0) {
    notify(`Stores that were not given keep their addresses: ${notGiven.join(', ')}. "scarfs status" checks them.`);
  }
  if (missing.length > 0) notify(`Not heard from, so they may hold a newer state: ${missing.join(', ')}.`);
  if (detachedStores.length > 0) {
    warn(
      `The stores that were given may be copies, since some are at new addresses. These are detached, and only read: ${detachedStores.join(', ')}. ` +
        'If no other home uses them any more, attach each with "scarfs store attach".',
    );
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
  for (const store of stores) warnOfExpiry(store);
  tellOfMissing(report, stores);
  if (options.json) printJson({ home, ...report });
  else
    print(
      `Recovered the volume, with ${counted(report.files, 'file')}, into ${home}. It is as it was at ${formatTime(report.timeMs)}, ${formatDuration(Math.max(0, Date.now() - report.timeMs))} ago. It can be mounted now.`,
    );
}

export function define(command: Command): void {
  command
    .description(
      'Make a new home from the passphrase, or the recovery key, and any k stores in any order. In a pool of more ' +
        'than n stores, all but n - k are needed. Nothing is written to the stores.',
    )
    .argument('<store...>', STORE_HELP)
    .option(
      '--accept-older',
      'give up the newest state if stores that were put back cannot give it whole; later changes are lost',
    )
    .addOption(jsonOption())
    .action(recover);
  addExamples(
    command,
    'recover /disk1/pool /disk3/pool',
    'recover --recovery-key-file key.txt /disk1/pool /disk3/pool',
  );
}
