/** The options of `mount` that a home can remember. */
import { InvalidArgumentError, Option } from 'commander';
import type { DriverName } from '../../../mount/driver.js';
import { GUARDS, type GuardSettings } from '../../guards/settings.js';
import type { OpenOptions } from '../../volume/options.js';
import { durationWithin, parseShare, parseSize, wholeNumber } from '../input/quantities.js';
import { parseGeneralOptions } from './general-options.js';

export interface MountOptions {
  allowOther?: boolean;
  mountOptions?: string;
  driver?: DriverName;
  rekey?: OpenOptions['rekey'];
  fsync?: OpenOptions['fsync'];
  journalLimit?: number;
  metricsPort?: number | 'off';
  scrubEvery?: number | 'off';
  scrubSample?: number | 'off';
  scrubQuickEvery?: number | 'off';
  snapshotEvery?: number | 'off';
  snapshotKeep?: number;
  guards?: keyof typeof GUARDS;
  batchStripes?: number;
  batchWait?: number;
  deleteDelay?: number;
  decoys?: number;
  mixStripes?: number;
  coverPerHour?: number;
}

const MIN_JOURNAL_BYTES = 1024 * 1024;
const parsePeriod = durationWithin('1s', '3650d');

function parseRekey(text: string): OpenOptions['rekey'] {
  if (text === 'access' || text === 'off') return text;
  if (!/^\s*\d/.test(text)) throw new InvalidArgumentError('Give access, off or a duration such as 7d.');
  return { everyMs: parsePeriod(text) };
}

function parseJournalLimit(text: string): number {
  if (parseSize(text) < MIN_JOURNAL_BYTES) throw new InvalidArgumentError('Give a size of 1M or more.');
  return parseSize(text);
}

function addGeneralOptions(list: string, earlier?: string): string {
  const all = `${earlier ?? ''},${list}`;
  parseGeneralOptions(all);
  return all;
}

/** So that a flag can take back what the home remembers. */
const orOff =
  (parse: (text: string) => number) =>
  (text: string): number | 'off' =>
    text === 'off' ? text : parse(text);

export function mountOptions(): Option[] {
  const hiding = [
    new Option(
      '--rekey <when>',
      'access (the default) moves data after it is read; a duration such as 30d also moves it at that age; off',
    ).argParser(parseRekey),
    new Option('--guards <level>', 'a preset for batching, decoys and cover traffic')
      .choices(Object.keys(GUARDS))
      .default('standard'),
    new Option('--batch-stripes <count>', 'put the units of this many stripes in one shuffled batch').argParser(
      wholeNumber(1, 64),
    ),
    new Option('--batch-wait <duration>', 'the longest a stripe waits for its batch').argParser(
      durationWithin('0', '10s'),
    ),
    new Option('--delete-delay <duration>', 'delay each delete by a random time up to this').argParser(
      durationWithin('0', '7d'),
    ),
    new Option('--decoys <count>', 'decoy units added to each stripe').argParser(wholeNumber(0, 16)),
    new Option('--mix-stripes <count>', 'other stripes fetched along with each one that is read').argParser(
      wholeNumber(0, 16),
    ),
    new Option('--cover-per-hour <count>', 'stripes an hour that are read and moved for nobody').argParser(
      wholeNumber(0, 360_000),
    ),
  ];
  return [
    new Option('--allow-other', 'let other users in, as far as file permissions allow'),
    new Option('--no-allow-other', 'do not, whatever the home remembers'),
    new Option('-o, --mount-options <list>', "mount(8)'s general options, such as nosuid,nodev,noexec").argParser(
      addGeneralOptions,
    ),
    new Option('--driver <name>', 'how to talk to FUSE').choices(['kernel', 'fuse-native']),
    new Option('--fsync <where>', 'where data must be before fsync returns')
      .choices(['journal', 'pool'])
      .default('journal'),
    new Option('--journal-limit <size>', 'how much may wait in the home while the pool takes no writes').argParser(
      parseJournalLimit,
    ),
    new Option('--scrub-every <duration>', 'verify and repair the pool this often; or off').argParser(
      orOff(parsePeriod),
    ),
    new Option(
      '--scrub-sample <share>',
      'have each of those scrubs read only this share, such as 5%; or off',
    ).argParser(orOff(parseShare)),
    new Option(
      '--scrub-quick-every <duration>',
      'look this often whether all units are there, and repair; or off',
    ).argParser(orOff(parsePeriod)),
    new Option('--snapshot-every <duration>', 'make a snapshot this often, if something has changed; or off').argParser(
      orOff(parsePeriod),
    ),
    new Option(
      '--snapshot-keep <count>',
      'keep only this many of those (default: the last 12, and 24 hourly, 7 daily and 4 weekly ones)',
    ).argParser(wholeNumber(1)),
    new Option('--metrics-port <port>', 'serve Prometheus metrics at 127.0.0.1:PORT/metrics; or off').argParser(
      orOff(wholeNumber(1, 65_535)),
    ),
    ...hiding.map((option) => option.helpGroup('Hiding what is read and written:')),
  ];
}

function guardsOf(options: MountOptions): GuardSettings {
  const preset = GUARDS[options.guards ?? 'standard'];
  return {
    batchStripes: options.batchStripes ?? preset.batchStripes,
    batchWaitMs: options.batchWait ?? preset.batchWaitMs,
    deleteDelayMs: options.deleteDelay ?? preset.deleteDelayMs,
    decoys: options.decoys ?? preset.decoys,
    mixStripes: options.mixStripes ?? preset.mixStripes,
    coverPerHour: options.coverPerHour ?? preset.coverPerHour,
  };
}

/** Those that bear on the volume itself, and so on every command that opens it. */
export function volumeOptionsOf(options: MountOptions): Pick<OpenOptions, 'rekey' | 'guards' | 'journalLimitBytes'> {
  return { rekey: options.rekey, guards: guardsOf(options), journalLimitBytes: options.journalLimit };
}
