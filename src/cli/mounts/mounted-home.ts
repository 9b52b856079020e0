import { dirname } from 'node:path';
import { ScarfsError } from '../../errors.js';
import { rememberedIn } from '../config/settings.js';
import { namedVolumes } from '../config/volume-names.js';
import { greetingOf } from '../control/client.js';
import { resolveLinks } from '../input/local-paths.js';
import { lastMountPoint } from './last-mount-point.js';
import { recordedHome } from './mount-records.js';

/** The home of the volume that is mounted at or above a folder or, failing that, of the only one that belongs there. */
export async function homeMountedAt(folder: string, ownHome: string): Promise<string> {
  const path = await resolveLinks(folder);
  for (let above = path; above !== '/'; above = dirname(above)) {
    const home = await recordedHome(above);
    if (home !== null && (await greetingOf(home))?.mountPoint === above) return home;
  }
  const belonging: string[] = [];
  for (const home of new Set([ownHome, ...namedVolumes().map((volume) => volume.home)])) {
    const mountPoint = (await lastMountPoint(home)) ?? rememberedIn(home).mountPoint;
    if (mountPoint === path) belonging.push(home);
  }
  if (belonging[0] === ownHome || belonging.length === 1) return belonging[0] as string;
  throw new ScarfsError(
    'failed',
    `No scarfs volume is mounted at ${path}. "scarfs volumes" lists them, and --volume picks one.`,
  );
}
