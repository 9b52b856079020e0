import { mkdir, open, rmdir } from 'node:fs/promises';
import { dirname } from 'node:path';
import { addAbortSignal, type Readable } from 'node:stream';
import { type Command, Option } from 'commander';
import { displayAddress, kindOf, localPath } from '../../../stores/address.js';
import { tolerate } from '../../../stores/directory/disk.js';
import { syncFolder } from '../../../stores/directory/plain-disk.js';
import type { StoreSpec } from '../../../stores/store.js';
import { MAX_UNITS } from '../../codec/codec.js';
import { ScarfsError } from '../../errors.js';
import type { Wishes } from '../../scar/layout.js';
import { MAX_DECOYS } from '../../scar/placement.js';
import { resolveLinks } from '../input/local-paths.js';
import { addExamples, globalsOf } from '../input/options.js';
import { wholeNumber } from '../input/quantities.js';
import { storesOption, withScarRequest } from '../input/scar-request.js';
import { readNewPassphrase, readPassphrase } from '../input/secrets/passphrase.js';
import { isStandardInput, standardInput } from '../input/standard-input.js';
import { storeSpecs } from '../input/store-arguments.js';
import { formatSize } from '../output/figures.js';
import { namingNewFolders } from '../output/new-folders.js';
import { notify, warn } from '../output/terminal.js';

const READ_BYTES = 1024 * 1024;

interface Options extends Wishes {
  store: string[];
  replace?: boolean;
  delete?: boolean;
}

async function openInput(command: Command, path: string): Promise<{ stream: Readable; expectedBytes: number }> {
  if (isStandardInput(path)) {
    if (isStandardInput(globalsOf(command).passphraseFile ?? process.env.SCARFS_PASSPHRASE_FILE ?? '')) {
      throw new ScarfsError('usage', 'The passphrase and the content cannot both come from standard input.');
    }
    return { stream: standardInput('the content'), expectedBytes: 0 };
  }
  const file = await open(path);
  const found = await file.stat();
  if (found.isDirectory()) {
    await file.close();
    throw new ScarfsError('usage', `${path} is a folder. Pack it first: tar c FOLDER | scarfs put NAME - --store ...`);
  }
  return { stream: file.createReadStream({ highWaterMark: READ_BYTES }), expectedBytes: found.size };
}

async function refuseDoubles(specs: readonly StoreSpec[]): Promise<void> {
  const seen = new Set<string>();
  for (const { address } of specs) {
    const path = localPath(address);
    const identity = path === null ? address : await resolveLinks(path);
    if (seen.has(identity)) throw new ScarfsError('usage', `${displayAddress(address)} is given twice. Name it once.`);
    seen.add(identity);
  }
}

/** Creates the folders that are missing, and takes them away again if the work fails and leaves them empty. */
async function withFolders<Result>(specs: readonly StoreSpec[], work: () => Promise<Result>): Promise<Result> {
  const created: string[] = [];
  try {
    for (const { address } of specs.filter((spec) => kindOf(spec.address) === 'directory')) {
      // The store itself explains a file that is in the way.
      const first = (await mkdir(address, { recursive: true }).catch(tolerate('EEXIST'))) ?? undefined;
      for (let made = address; first !== undefined && made.length >= first.length; made = dirname(made)) {
        created.push(made);
        await syncFolder(dirname(made));
      }
    }
    return await work();
  } catch (error) {
    for (const folder of created.sort().reverse()) await rmdir(folder).catch(() => {});
    throw error;
  }
}

async function put(command: Command, name: string, file: string, options: Options): Promise<void> {
  const specs = await storeSpecs(options.store);
  await refuseDoubles(specs);
  const { stream, expectedBytes } = await openInput(command, file);
  try {
    const passphrase = await readNewPassphrase(command);
    const { putNamed } = await import('../../scar/put.js');
    const { k, n, sizeBytes } = await withScarRequest(name, passphrase, specs, (request) => {
      // The put meets an abort when it reads, which may be after the stream has reported it.
      if (request.signal) addAbortSignal(request.signal, stream).on('error', () => {});
      const addresses = specs.map(({ address }) => address);
      return namingNewFolders(addresses, () =>
        withFolders(specs, () => putNamed({ ...options, ...request, expectedBytes }, stream)),
      );
    });
    notify(`Stored ${formatSize(sizeBytes)}. Getting it back takes any ${k} of the ${n} stores or peers used.`);
    if (n < specs.length) warn(`Only ${n} of the ${specs.length} stores were used. Give -n to use more.`);
  } finally {
    stream.destroy();
  }
}

async function remove(command: Command, name: string, options: Options): Promise<void> {
  const specs = await storeSpecs(options.store);
  const passphrase = await readPassphrase(command);
  await withScarRequest(name, passphrase, specs, (await import('../../scar/delete.js')).deleteNamed);
}

export function define(command: Command): void {
  command
    .description(
      'Scatter one file over stores, under a name and a passphrase. Nothing is kept on this machine: ' +
        'get needs only the name, the passphrase and any k of the stores.',
    )
    .argument('<name>', 'any text; it is stored nowhere, so remember it')
    .argument('[file]', 'what to store; - is standard input')
    .addOption(storesOption())
    .option('-k <count>', 'the stores needed to get it back (default: as for init)', wholeNumber(1, MAX_UNITS))
    .option('-n <count>', 'the stores or peers to scatter it over (default: all, up to 11)', wholeNumber(1, MAX_UNITS))
    .option('--decoys <count>', 'decoy units to add to each stripe (default: 0)', wholeNumber(0, MAX_DECOYS))
    .option('--replace', 'replace what the name holds')
    .addOption(new Option('--delete', 'delete what the name holds').conflicts(['replace', 'k', 'n', 'decoys']))
    .action(async (name: string, file: string | undefined, options: Options) => {
      if (options.delete && file === undefined) return remove(command, name, options);
      if (options.delete) throw new ScarfsError('usage', '--delete takes a name and no file.');
      if (file === undefined)
        throw new ScarfsError('usage', 'Name the file to store, before --store, which takes all the words after it.');
      return put(command, name, file, options);
    });
  addExamples(
    command,
    'put taxes taxes.pdf --store /disk1/box /disk2/box /disk3/box',
    'put taxes taxes.pdf --replace -k 3 --decoys 2 --store a b c d s3://bucket/box',
    'put taxes --delete --store /disk1/box /disk2/box /disk3/box',
  );
}
