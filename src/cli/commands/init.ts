import { rmdir } from 'node:fs/promises';
import { join } from 'node:path';
import { type Command, InvalidArgumentError } from 'commander';
import { displayAddress, isService } from '../../../stores/address.js';
import { ScarfsError } from '../../errors.js';
import { DEFAULT_BUDGET_BYTES_PER_DAY } from '../../pool/environment.js';
import type { SavingChoices } from '../../volume/options.js';
import { addExamples, homeOf, jsonOption } from '../input/options.js';
import { parseSize, wholeNumber } from '../input/quantities.js';
import { addSavingOptions } from '../input/saving-options.js';
import { readNewPassphrase } from '../input/secrets/passphrase.js';
import { STORE_HELP, storeSpecs, warnOfExpiry } from '../input/store-arguments.js';
import { addCodingOptions, type CodingOptions } from '../input/store-options.js';
import { adviseUnitSize, describeBudget } from '../output/cost-advice.js';
import { counted } from '../output/figures.js';
import { namingNewFolders } from '../output/new-folders.js';
import { notify, print, printJson, warn } from '../output/terminal.js';
import { refuseNesting } from '../places/nesting.js';
import { describeSharedDisks, findSharedDisks } from '../places/shared-disks.js';

const DEFAULT_STORES = 5;

interface Options extends CodingOptions, SavingChoices {
  format?: number;
  unitSize?: number;
  pack: boolean;
  kdfMemory?: number;
  kdfPasses?: number;
  json?: boolean;
}

function parseKdfMemory(text: string): number {
  const memoryKiB = Math.round(parseSize(text) / 1024);
  if (memoryKiB >= 8 && memoryKiB <= 1024 * 1024) return memoryKiB;
  throw new InvalidArgumentError('Give a size from 8K to 1G.');
}

async function init(args: string[], options: Options, command: Command): Promise<void> {
  const home = homeOf(command);
  const { hasVolume } = await import('../../home/home.js');
  if (hasVolume(home)) {
    throw new ScarfsError('failed', `There is already a volume in ${home}. Mount it, or give another --home.`);
  }
  // Beside the home, not in it: the home is what one may delete and recover.
  const defaultFolder = `${home}-stores`;
  const defaults = Array.from({ length: DEFAULT_STORES }, (_, index) => join(defaultFolder, String(index + 1)));
  const stores = await storeSpecs(args.length > 0 ? args : defaults);
  await refuseNesting(stores.map(({ address }) => address));
  const advice = adviseUnitSize(stores, options.unitSize);
  // Somebody at a terminal can still think again.
  if (advice !== null && process.stdin.isTTY) notify(advice);
  const passphrase = await readNewPassphrase(command);
  const { DEFAULT_KDF_COST } = await import('../../codec/passphrase.js');
  const { createDrive } = await import('../../volume/drive.js');
  const request = {
    home,
    passphrase,
    stores,
    k: options.k,
    n: options.n,
    unitSizeBytes: options.unitSize,
    pack: options.pack,
    format: options.format,
    compress: options.compress,
    dedup: options.dedup,
    moveLevel: options.moveLevel,
    kdfCost: {
      memoryKiB: options.kdfMemory ?? DEFAULT_KDF_COST.memoryKiB,
      passes: options.kdfPasses ?? DEFAULT_KDF_COST.passes,
    },
    log: notify,
  };
  const given = args.length > 0 ? stores.map(({ address }) => address) : [];
  const created = namingNewFolders(given, () => createDrive(request));
  const { recoveryKey, k, n, warnings } = await created.catch(async (error: unknown) => {
    if (args.length === 0) await rmdir(defaultFolder).catch(() => {});
    throw error;
  });
  if (args.length === 0) {
    warn(
      `No store was given, so the stores are five folders in ${defaultFolder}. They are on one disk and will not ` +
        'outlive it. Replace them with "scarfs store add" and "scarfs store remove".',
    );
  } else {
    const shared = describeSharedDisks(await findSharedDisks({ k, n, stores }), stores.length).trim();
    if (shared !== '') warn(`${shared} Add stores elsewhere with "scarfs store add", then remove some of these.`);
  }
  for (const warning of warnings) warn(warning);
  for (const store of stores) warnOfExpiry(store);
  const budgeted = stores.flatMap(({ address }) => (isService(address) ? displayAddress(address) : []));
  if (budgeted.length > 0) notify(describeBudget(budgeted, DEFAULT_BUDGET_BYTES_PER_DAY));
  if (advice !== null && !process.stdin.isTTY) notify(advice);
  if (options.json) return printJson({ home, k, n, stores: stores.length, recoveryKey });
  print(`Made a ${k}-of-${n} volume on ${counted(stores.length, 'store')}:`);
  for (const { address } of stores) print(`  ${displayAddress(address)}`);
  print(`Its home is ${home}`);
  print();
  print(`Recovery key: ${recoveryKey}`);
  print();
  notify('The recovery key stands in for a forgotten passphrase and is not shown again. Keep it off this machine.');
}

export function define(command: Command): void {
  command
    .description(
      'Make a new volume, and print its recovery key. Any k of n stores bring the data back; in a pool of more than n stores, it takes all but n - k. By default n is the ' +
        'number of stores, up to 11; three stores give 2-of-3, five 3-of-5 and eleven 8-of-11.',
    )
    .argument('[store...]', `${STORE_HELP} (default: five folders beside the home)`);
  addSavingOptions(addCodingOptions(command))
    .option(
      '--format <number>',
      '1 makes a volume that earlier versions of scarfs can use too (default: 2)',
      wholeNumber(1, 2),
    )
    .option('--unit-size <size>', 'the size of every stored object (default: 256K)', parseSize)
    .option('--no-pack', 'give every file stripes of its own, however small it is')
    .option('--kdf-memory <size>', 'the memory that each guess at the passphrase costs (default: 64M)', parseKdfMemory)
    .option('--kdf-passes <count>', 'the passes over that memory (default: 3)', wholeNumber(1, 16))
    .addOption(jsonOption())
    .action(init);
  addExamples(command, 'init', "init -k 2 -n 3 /disk1/pool /disk2/pool 's3://my-bucket/pool?region=eu-west-1'");
}
