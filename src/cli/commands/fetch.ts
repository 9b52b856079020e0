import type { Command } from 'commander';
import { displayAddress } from '../../../stores/address.js';
import type { StoreSpec } from '../../../stores/store.js';
import { messageOf, ScarfsError } from '../../errors.js';
import type { TransferReport } from '../../transfer/items.js';
import type { OutputJob } from '../../transfer/output-sink.js';
import { publicAddress } from '../../transfer/public-address.js';
import { CAPABILITY_HELP, readCapability } from '../input/capability-argument.js';
import { localArgument } from '../input/local-argument.js';
import { withFolderSlash } from '../input/local-paths.js';
import { addExamples, jsonOption } from '../input/options.js';
import { credentialsFor, STORE_HELP, storeSpecs } from '../input/store-arguments.js';
import { isStandardOutput, withStandardOutput } from '../output/output-file.js';
import { withJob } from '../output/progress.js';
import { concludeTransfer } from '../output/reports/transfer-report.js';
import { warn } from '../output/terminal.js';

/** One that cannot be used is passed over, since k of the others may do. */
async function usableStores(named: readonly StoreSpec[]): Promise<StoreSpec[]> {
  const specs: StoreSpec[] = [];
  for (const spec of named) {
    const address = publicAddress(spec.address) ?? spec.address;
    try {
      specs.push({ address, credentials: spec.credentials ?? (await credentialsFor(address)) });
    } catch (error) {
      warn(`${displayAddress(address)} is not used. ${messageOf(error)}`);
    }
  }
  if (specs.length > 0) return specs;
  throw new ScarfsError('usage', 'The capability names no store that can be used. Name the stores with --store.');
}

export function define(command: Command): void {
  command
    .description(
      'Copy what a capability shares. It needs no volume and no passphrase, only k of the stores. ' +
        'Nothing is overwritten, and nothing is written outside the destination.',
    )
    .argument('<capability>', CAPABILITY_HELP)
    .argument(
      '<dest>',
      'the copy: a new name, an empty folder for a tree, or a folder to put a file in; end a new one with /; - is standard output',
    )
    .option('--store <store...>', `instead of those in the capability: ${STORE_HELP}`)
    .addOption(jsonOption())
    .action(async (argument: string, dest: string, options: { store?: string[]; json?: boolean }) => {
      const { key, digest, stores: named } = await readCapability(argument);
      const destination = isStandardOutput(dest) ? null : withFolderSlash(await localArgument(dest), dest);
      const stores = await (options.store ? storeSpecs(options.store) : usableStores(named));
      const { fetchShare } = await import('../../transfer/fetching.js');
      const fetch = (output?: OutputJob['output']): Promise<TransferReport> =>
        withJob((job) => fetchShare({ key, digest, stores, destination }, { ...job, output }));
      if (destination === null) await withStandardOutput(options.json, fetch);
      else concludeTransfer('Fetched', await fetch(), options.json);
    });
  addExamples(command, 'fetch photos.cap photos', 'fetch - photos --store /disk3/box /disk1/box /mnt/nas/box');
}
