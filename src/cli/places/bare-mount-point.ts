import { opendir } from 'node:fs/promises';
import type { Command } from 'commander';
import { realWorld, within } from '../../world.js';
import { greetingOf } from '../control/client.js';
import { homeOf } from '../input/options.js';
import { lastMountPoint } from '../mounts/last-mount-point.js';
import { isMounted } from '../mounts/mount-point.js';
import { warn } from '../output/terminal.js';

const HUNG_DISK_MS = 2000;

async function holdsFiles(path: string): Promise<boolean> {
  const folder = await opendir(path);
  return (await folder.read().finally(() => folder.close())) !== null;
}

/** A backup that ran while the drive was away has filled the folder beneath it, and nothing else would tell. */
export async function warnOfBareMountPoint(command: Command): Promise<void> {
  const home = homeOf(command);
  const mountPoint = await lastMountPoint(home);
  if (mountPoint === null || isMounted(mountPoint) || (await greetingOf(home)) !== null) return;
  const looking = holdsFiles(mountPoint).catch(() => false);
  if (!(await within(realWorld, HUNG_DISK_MS, looking)) || !(await looking)) return;
  warn(
    `The drive is not mounted, but its mount point ${mountPoint} holds files. They are not in the volume and ` +
      'not encrypted. Move them away, mount the drive, and copy them in.',
  );
}
