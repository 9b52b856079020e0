import { type Command, InvalidArgumentError, Option } from 'commander';
import type { DriverName } from '../../../mount/driver.js';
import { ScarfsError } from '../../errors.js';
import { GUARDS, type GuardSettings } from '../../guards/settings.js';
import type { OpenOptions } from '../../volume/options.js';
import { greetingOf } from '../control/client.js';
import { requireVolume } from '../control/reach-volume.js';
import { concludeSync } from '../control/run-operation.js';
import { launchDaemon } from '../daemon/launch.js';
import type { DaemonSettings } from '../daemon/settings.js';
import { resolveLinks } from '../input/local-paths.js';
import { addExamples, homeOf, takeOverOption } from '../input/options.js';
import { readSecret } from '../input/passphrase.js';
import { durationWithin, parseSize, wholeNumber } from '../input/quantities.js';
import { parseGeneralOptions } from '../mounts/general-options.js';
import { alreadyMounted, isMounted, prepareMountPoint, requireApart } from '../mounts/mount-point.js';
import { sayBackPeriods } from '../output/periods.js';
import { notify, warn } from '../output/terminal.js';

interface Options {
  foreground?: boolean;
  ifNeeded?: boolean;
  readOnly?: boolean;
  takeOver?: boolean;
  allowOther?: boolean;
  mountOptions?: string;
  driver?: DriverName;
  rekey?: OpenOptions['rekey'];
  fsync: OpenOptions['fsync'];
  journalLimit?: number;
  metricsPort?: number;
  scrubEvery?: number;
  guards: keyof typeof GUARDS;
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

function guardsOf(options: Options): GuardSettings {
  const preset = GUARDS[options.guards];
  return {
    batchStripes: options.batchStripes ?? preset.batchStripes,
    batchWaitMs: options.batchWait ?? preset.batchWaitMs,
    deleteDelayMs: options.deleteDelay ?? preset.deleteDelayMs,
    decoys: options.decoys ?? preset.decoys,
    mixStripes: options.mixStripes ?? preset.mixStripes,
    coverPerHour: options.coverPerHour ?? preset.coverPerHour,
  };
}

function settingsOf(home: string, mountPoint: string, options: Options): DaemonSettings {
  const flags = parseGeneralOptions(options.mountOptions ?? '');
  if (flags.includes('ro') && options.takeOver) {
    throw new ScarfsError('usage', 'The option ro cannot be used with --take-over, which writes. Leave one out.');
  }
  const writeAccess = options.takeOver ? 'take-over' : 'write';
  return {
    open: {
      home,
      access: options.readOnly || flags.includes('ro') ? 'read' : writeAccess,
      rekey: options.rekey,
      guards: guardsOf(options),
      fsync: options.fsync,
      journalLimitBytes: options.journalLimit,
    },
    mountPoint,
    driver: options.driver,
    allowOther: options.allowOther === true,
    flags: flags.filter((flag) => flag !== 'ro'),
    metricsPort: options.metricsPort,
    scrubEveryMs: options.scrubEvery,
  };
}

async function mount(folder: string, options: Options, command: Command): Promise<void> {
  if (folder === '') throw new ScarfsError('usage', 'The mount point is empty. Name a folder.');
  const home = homeOf(command);
  const mountPoint = await resolveLinks(folder);
  const settings = settingsOf(home, mountPoint, options);
  const running = await greetingOf(home);
  if (running?.state === 'mounted') {
    if (options.ifNeeded && running.mountPoint === mountPoint && isMounted(mountPoint)) return;
    throw alreadyMounted(home, running);
  }
  await requireApart('home', home, mountPoint);
  await requireVolume(home);
  const { cleared, empty } = await prepareMountPoint(mountPoint);
  if (cleared) notify(`Cleared ${mountPoint}, which a daemon that died had left mounted.`);
  const secret = await readSecret(command);
  const ready = (): void => {
    if (!empty) warn(`What was in ${mountPoint} is hidden until you unmount, and is not part of the volume.`);
  };
  if (!options.foreground) return launchDaemon({ settings, secret }).then(ready);
  const { runDaemon } = await import('../daemon/daemon.js');
  // The working directory would keep its disk busy, and may be the mount point.
  process.chdir('/');
  concludeSync(await runDaemon(settings, secret, { notice: notify, ready }));
}

export function define(command: Command): void {
  command
    .description('Make the volume appear as a folder. Returns once it is usable, and leaves a daemon to serve it.')
    .argument('<dir>', 'an existing folder')
    .option('-f, --foreground', 'stay in the foreground until unmounted; Ctrl-C unmounts')
    .option('--if-needed', 'do nothing if this volume is already mounted at this folder')
    .addOption(new Option('--read-only', 'write nothing to the stores').conflicts('takeOver'))
    .addOption(takeOverOption())
    .option('--allow-other', 'let other users in, as far as file permissions allow')
    .option(
      '-o, --mount-options <list>',
      "mount(8)'s general options, such as nosuid,nodev,noexec",
      (list: string, earlier?: string) => `${earlier ?? ''},${list}`,
    )
    .addOption(new Option('--driver <name>', 'how to talk to FUSE').choices(['kernel', 'fuse-native']))
    .addOption(
      new Option('--fsync <where>', 'where data must be before fsync returns')
        .choices(['journal', 'pool'])
        .default('journal'),
    )
    .option('--journal-limit <size>', 'how much may wait in the home while the pool takes no writes', parseJournalLimit)
    .option('--scrub-every <duration>', 'verify and repair the pool this often', parsePeriod)
    .option('--metrics-port <port>', 'serve Prometheus metrics at 127.0.0.1:PORT/metrics', wholeNumber(1, 65_535))
    .optionsGroup('Hiding what is read and written:')
    .option(
      '--rekey <when>',
      'access (the default) moves data after it is read; a duration such as 30d also moves it at that age; off',
      parseRekey,
    )
    .addOption(
      new Option('--guards <level>', 'a preset for batching, decoys and cover traffic')
        .choices(Object.keys(GUARDS))
        .default('standard'),
    )
    .option('--batch-stripes <count>', 'put the units of this many stripes in one shuffled batch', wholeNumber(1, 64))
    .option('--batch-wait <duration>', 'the longest a stripe waits for its batch', durationWithin('0', '10s'))
    .option('--delete-delay <duration>', 'delay each delete by a random time up to this', durationWithin('0', '7d'))
    .option('--decoys <count>', 'decoy units added to each stripe', wholeNumber(0, 16))
    .option('--mix-stripes <count>', 'other stripes fetched along with each one that is read', wholeNumber(0, 16))
    .option('--cover-per-hour <count>', 'stripes an hour that are read and moved for nobody', wholeNumber(0, 360_000))
    .hook('preAction', sayBackPeriods)
    .action(mount);
  addExamples(command, 'mount ~/drive', 'mount /mnt/backup --guards paranoid --fsync pool --scrub-every 7d');
}
