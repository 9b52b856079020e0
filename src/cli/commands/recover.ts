import { type Command, Option } from 'commander';
import { displayAddress } from '../../../stores/address.js';
import type { StoreSpec } from '../../../stores/store.js';
import { ScarfsError } from '../../errors.js';
import type { Recovered } from '../../replica/recovery/report.js';
import type { RecoverOptions } from '../../volume/options.js';
import { addExamples, homeOf, jsonOption } from '../input/options.js';
import { readSecret } from '../input/secrets/passphrase.js';
import { STORE_HELP, storeSpecs, warnOfExpiry } from '../input/store-arguments.js';
import { parseTime } from '../input/times.js';
import { counted, formatDuration, formatTime } from '../output/figures.js';
import { withJob } from '../output/progress.js';
import { printEarlierTimes } from '../output/reports/earlier-times.js';
import { notify, print, printJson, warn } from '../output/terminal.js';

/** The stores' clocks may be ahead of this one. */
const CLOCK_SLACK_MS = 3_600_000;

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
      `The stores that were given may be copies, since some are at new addresses or were so at an earlier recovery. These are detached, and only read: ${detachedStores.join(', ')}. ` +
        'If no other home uses them any more, attach each with "scarfs store attach".',
    );
  }
}

interface Options {
  acceptOlder?: boolean;
  list?: boolean;
  at?: number;
  json?: boolean;
}

async function list(request: RecoverOptions, json: boolean | undefined): Promise<void> {
  const { listEarlierTimes } = await import('../../volume/open.js');
  const found = await withJob((job) => listEarlierTimes({ ...request, ...job }));
  for (const warning of found.warnings) warn(warning);
  if (json) printJson(found);
  else printEarlierTimes(found);
}

async function recover(args: string[], options: Options, command: Command): Promise<void> {
  const { acceptOlder, at: atMs } = options;
  if (atMs !== undefined && !(atMs > 0 && atMs <= Date.now() + CLOCK_SLACK_MS)) {
    throw new ScarfsError('usage', `${formatTime(atMs)} is not in the volume's past. See its times with --list.`);
  }
  const home = homeOf(command);
  const stores = await storeSpecs(args);
  const secret = await readSecret(command);
  if (options.list) return list({ home, secret, stores }, options.json);
  const { recoverDrive } = await import('../../volume/drive.js');
  const report = await withJob((job) => recoverDrive({ home, secret, stores, acceptOlder, atMs, log: notify, ...job }));
  for (const warning of report.warnings) warn(warning);
  for (const store of stores) warnOfExpiry(store);
  if (atMs === undefined) {
    tellOfMissing(report, stores);
    notify('No file was read. "scarfs scrub" checks them all.');
  }
  const next =
    atMs === undefined
      ? 'It can be mounted now, with --take-over if it is to replace the home that wrote it.'
      : 'It can only be read: copy the files out with "scarfs export", or mount it with --read-only.';
  if (options.json) printJson({ home, ...report });
  else
    print(
      `Recovered the volume, with ${counted(report.files, 'file')} (folders included), into ${home}. It is as it was at ${formatTime(report.timeMs)}, ${formatDuration(Math.max(0, Date.now() - report.timeMs))} ago. ${next}`,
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
    .addOption(
      new Option(
        '--list',
        'show the times that stores which keep what is deleted can return to, and make no home',
      ).conflicts(['at', 'acceptOlder']),
    )
    .option(
      '--at <time>',
      'make a read-only home of the volume as it was then, with the secret of that time',
      parseTime,
    )
    .addOption(jsonOption())
    .action(recover);
  addExamples(
    command,
    'recover /disk1/pool /disk3/pool',
    'recover --recovery-key-file key.txt /disk1/pool /disk3/pool',
    'recover --list anna.txt ben.txt',
    'recover --home ~/rescue --at "2026-03-01 18:30" anna.txt ben.txt',
  );
}
