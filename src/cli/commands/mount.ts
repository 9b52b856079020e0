import { type Command, Option } from 'commander';
import { ScarfsError } from '../../errors.js';
import { applyRemembered, rememberedIn } from '../config/settings.js';
import { greetingOf } from '../control/client.js';
import { requireVolume } from '../control/reach-volume.js';
import { concludeSync } from '../control/run-operation.js';
import { launchDaemon } from '../daemon/launch.js';
import type { DaemonSettings } from '../daemon/settings.js';
import { resolveLinks } from '../input/local-paths.js';
import { addExamples, globalsOf, homeOf, takeOverOption } from '../input/options.js';
import { readSecret } from '../input/secrets/passphrase.js';
import { parseGeneralOptions } from '../mounts/general-options.js';
import type { MountOptions } from '../mounts/mount-options.js';
import { mountOptions, volumeOptionsOf } from '../mounts/mount-options.js';
import { alreadyMounted, isMounted, prepareMountPoint, requireApart } from '../mounts/mount-point.js';
import { sayBackPeriods } from '../output/periods.js';
import { notify, warn } from '../output/terminal.js';

interface Options extends MountOptions {
  foreground?: boolean;
  ifNeeded?: boolean;
  readOnly?: boolean;
  takeOver?: boolean;
}

const unlessOff = (value: number | 'off' | undefined): number | undefined => (value === 'off' ? undefined : value);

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
      fsync: options.fsync,
      ...volumeOptionsOf(options),
    },
    mountPoint,
    driver: options.driver,
    allowOther: options.allowOther === true,
    flags: flags.filter((flag) => flag !== 'ro'),
    metricsPort: unlessOff(options.metricsPort),
    scrubEveryMs: unlessOff(options.scrubEvery),
    scrubSample: unlessOff(options.scrubSample),
    quickScrubEveryMs: unlessOff(options.scrubQuickEvery),
    snapshotEveryMs: unlessOff(options.snapshotEvery),
    snapshotsKept: options.snapshotKeep,
  };
}

async function mount(given: string | undefined, options: Options, command: Command): Promise<void> {
  const home = homeOf(command);
  const folder = given ?? rememberedIn(home).mountPoint;
  if (folder === undefined)
    throw new ScarfsError(
      'usage',
      `missing required argument 'dir'. Give it, or run "scarfs config set mount-point DIR".`,
    );
  if (folder === '') throw new ScarfsError('usage', 'The mount point is empty. Name a folder.');
  const mountPoint = await resolveLinks(folder);
  const settings = { ...settingsOf(home, mountPoint, options), alertCommand: globalsOf(command).alertCommand };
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
    .description(
      'Make the volume appear as a folder. Returns once it is usable, and leaves a daemon to serve it. "scarfs config" can remember its options.',
    )
    .argument('[dir]', 'an existing folder; by default the one that "scarfs config" shows')
    .option('-f, --foreground', 'stay in the foreground until unmounted; Ctrl-C unmounts')
    .option('--if-needed', 'do nothing if this volume is already mounted at this folder')
    .addOption(
      new Option('--read-only', 'write nothing to the stores, and follow the machine that does').conflicts('takeOver'),
    )
    .addOption(takeOverOption());
  for (const option of mountOptions()) command.addOption(option);
  command.hook('preAction', applyRemembered).hook('preAction', sayBackPeriods).action(mount);
  addExamples(command, 'mount ~/drive', 'mount /mnt/backup --guards paranoid --fsync pool --scrub-every 7d');
}
