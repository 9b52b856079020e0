import { type Command, Option } from 'commander';
import { displayAddress, localPath } from '../../../stores/address.js';
import { profileIn } from '../../../stores/s3/bucket-address.js';
import { ScarfsError } from '../../errors.js';
import type { StoreReport } from '../../reports.js';
import { greetingOf } from '../control/client.js';
import { runOperation } from '../control/run-operation.js';
import { resolveLinksInTime } from '../input/local-paths.js';
import { addExamples, addSubcommand, homeOf, takeOverOption } from '../input/options.js';
import { credentialsFor, parseAddress, parseWholeAddress, STORE_HELP, warnOfExpiry } from '../input/store-arguments.js';
import {
  addCodingOptions,
  addStoreOptions,
  type CodingOptions,
  changesOf,
  type StoreOptions,
  settingsOf,
} from '../input/store-options.js';
import { requireApart } from '../mounts/mount-point.js';
import { describeBudget } from '../output/cost-advice.js';
import { namingNewFolders } from '../output/new-folders.js';
import { concludeMoves } from '../output/reports/move-report.js';
import { printStores } from '../output/reports/store-table.js';
import { notify, print, printJson, warn } from '../output/terminal.js';
import { refuseNestingInPool, warnOfNestingAfterMove } from '../places/nesting.js';

const NAME_HELP = 'its address, or the start of its id';

interface SetOptions extends StoreOptions, CodingOptions {
  address?: string;
  path?: string;
  credentials?: boolean;
  json?: boolean;
}

async function newAddress(command: Command, argument: string): Promise<string> {
  const address = await parseWholeAddress(argument);
  const path = localPath(address);
  const daemon = await greetingOf(homeOf(command));
  if (path !== null && daemon) await requireApart('store', path, daemon.mountPoint);
  return address;
}

/** A word such as `a1` may be a relative path or the start of an id. A store with that path comes first. */
async function findStore(command: Command, name: string): Promise<StoreReport> {
  const stores = await runOperation(command, 'listStores', null);
  const address = displayAddress(parseAddress(name));
  let found = stores.filter((store) => store.address === address);
  // A dead store and the new disk that took its place share an address.
  const dead = found.filter((store) => store.state === 'offline');
  if (dead.length === 1) found = dead;
  if (found.length === 0) found = stores.filter((store) => store.id.startsWith(name.toLowerCase()));
  if (found.length === 0 && address.startsWith('/')) {
    const real = await resolveLinksInTime(address);
    for (const store of stores) if ((await resolveLinksInTime(store.address)) === real) found.push(store);
  }
  if (found.length === 0) {
    const invited = await parseWholeAddress(name).then(displayAddress, () => null);
    found = stores.filter((store) => store.address === invited);
  }
  if (found[0] && found.length === 1) return found[0];
  const problem = found.length === 0 ? 'is no store of this volume' : 'fits several stores';
  throw new ScarfsError('usage', `${displayAddress(name)} ${problem}. "scarfs store list" shows their ids.`);
}

async function add(argument: string, options: StoreOptions & { json?: boolean }, command: Command): Promise<void> {
  const address = await newAddress(command, argument);
  await refuseNestingInPool(address, await runOperation(command, 'listStores', null));
  const credentials = await credentialsFor(address);
  const { store, warnings } = await namingNewFolders([address], () =>
    runOperation(command, 'addStore', { ...settingsOf(options), address, credentials }),
  );
  for (const warning of warnings) warn(warning);
  warnOfExpiry({ address, credentials });
  if (options.budget === undefined && store.budgetBytesPerDay !== null)
    notify(describeBudget([store.address], store.budgetBytesPerDay));
  if (options.json) printJson(store);
  else print(`Added ${store.address}.`);
}

async function remove(name: string, options: { json?: boolean }, command: Command): Promise<void> {
  const store = await findStore(command, name);
  concludeMoves(await runOperation(command, 'removeStore', store.id), options.json, `Removed ${store.address}.`);
  if (store.hold === 'fork')
    warn(
      `${store.address} holds changes that this home lacks, and is left as it is. Before you empty it, copy them out with "scarfs recover --home NEW-HOME" and "scarfs export".`,
    );
}

async function attach(
  name: string,
  options: { discardFork?: boolean; json?: boolean },
  command: Command,
): Promise<void> {
  const { id } = await findStore(command, name);
  const store = await runOperation(command, 'attachStore', { name: id, discardFork: options.discardFork === true });
  if (options.json) return printJson(store);
  print(
    `Attached ${store.address}.${options.discardFork ? ' "scarfs scrub --prune" deletes the units that only the fork used.' : ''}`,
  );
}

async function list(options: { json?: boolean }, command: Command): Promise<void> {
  const stores = await runOperation(command, 'listStores', null);
  if (options.json) printJson(stores);
  else printStores(stores, 'settings');
}

async function set(name: string | undefined, options: SetOptions, command: Command): Promise<void> {
  const { k, n, json } = options;
  const changes = changesOf(options);
  const moved = options.address ?? options.path;
  const changesStore = Object.keys(changes).length > 0 || moved !== undefined || options.credentials;
  if (k !== undefined || n !== undefined) {
    if (name !== undefined || changesStore) {
      throw new ScarfsError('usage', '-k and -n change the whole volume. Give them without a store or its options.');
    }
    return concludeMoves(await runOperation(command, 'setCoding', { k, n }), json, 'The coding is changed.');
  }
  if (name === undefined || !changesStore) {
    throw new ScarfsError('usage', 'Give a store and what to change about it, or -k and -n. See --help.');
  }
  const { id, address, profile } = await findStore(command, name);
  if (moved !== undefined) changes.address = await newAddress(command, moved);
  if (changes.address)
    await warnOfNestingAfterMove(id, changes.address, await runOperation(command, 'listStores', null));
  if (options.credentials) {
    changes.credentials = await (changes.address
      ? credentialsFor(changes.address)
      : credentialsFor(address, profileIn(name) ?? profile));
    if (!changes.credentials) throw new ScarfsError('usage', `${address} has no credentials. Only s3:// stores do.`);
  } else if (changes.address && (profileIn(changes.address) ?? profile) !== profile) {
    warn(
      'The new address names another profile, but the store keeps its key. Add --credentials to take that of the profile.',
    );
  }
  const store = await runOperation(command, 'setStore', { name: id, changes });
  for (const warning of store.warnings ?? []) warn(warning);
  warnOfExpiry({ address: store.address, credentials: changes.credentials ?? undefined });
  if (json) printJson(store);
  else printStores([store], 'settings');
}

export function define(command: Command): void {
  addExamples(command, 'store list', 'store add /disk4/pool', 'store remove /disk1/pool');
  addSubcommand(command, 'list', 'show the stores and their settings', '', ['store list']).action(list);

  const adding = addSubcommand(
    command,
    'add',
    'add a store to the pool',
    'A put, a get and a delete are tried first. S3 credentials come from the AWS variables, a profile or a prompt, ' +
      'and are kept in the key-list.',
    ['store add /disk4/pool --weight 2', "store add 's3://my-bucket/pool?region=eu-west-1' --bandwidth 5M --budget 1G"],
  );
  addStoreOptions(adding.argument('<store>', STORE_HELP)).addOption(takeOverOption()).action(add);

  addSubcommand(
    command,
    'remove',
    "move a store's units elsewhere, then take it out of the pool",
    'If it is dead they are rebuilt. Refused if fewer than n stores would be left: add its replacement first. ' +
      'Run it again to resume.',
    ['store remove /disk1/pool'],
  )
    .argument('<store>', NAME_HELP)
    .addOption(takeOverOption())
    .action(remove);

  addSubcommand(
    command,
    'attach',
    'let this home write to a store that is detached, or holds a fork',
    'Never attach a store that the original of a copied volume still uses: this home would take it over.',
    ['store attach /disk3/pool', 'store attach /media/usb/pool --discard-fork'],
  )
    .argument('<store>', NAME_HELP)
    .option('--discard-fork', 'give up, for good, the changes that only this store has')
    .addOption(takeOverOption())
    .action(attach);

  const setting = addSubcommand(
    command,
    'set',
    "change a store's settings, or the volume's k and n",
    'With -k or -n and no store, every stripe is coded anew; run that again to resume.',
    ['store set /disk1/pool --domain attic', 'store set 3fa9 --address /media/usb/pool', 'store set -k 4 -n 6'],
  )
    .argument('[store]', NAME_HELP)
    .option('--address <store>', 'where the same store is now')
    .addOption(new Option('--path <dir>', 'the same as --address').conflicts('address'))
    .option('--credentials', 'take new S3 credentials from the AWS variables, a profile or a prompt');
  addCodingOptions(addStoreOptions(setting)).addOption(takeOverOption()).action(set);
}
