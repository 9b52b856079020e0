import { opendir } from 'node:fs/promises';
import { clearDeadMount, MOUNT_TYPE, mountAt } from '../../../mount/mount-table.js';
import { ScarfsError } from '../../errors.js';
import { greetingOf } from '../control/client.js';
import type { MountInfo } from '../control/protocol.js';
import { isInside, resolveLinksInTime } from '../input/local-paths.js';
import { systemReason } from '../output/failure.js';
import { recordedHome } from './mount-records.js';

export function alreadyMounted(home: string, { mountPoint, pid }: MountInfo): ScarfsError {
  return new ScarfsError(
    'busy',
    `The volume in ${home} is already mounted at ${mountPoint} (process ${pid}). Use it there, or unmount it first.`,
  );
}

/** A drive that kept its own state inside itself would wait for itself for ever. */
export async function requireApart(what: 'home' | 'store', path: string, mountPoint: string): Promise<void> {
  const real = await resolveLinksInTime(path, mountPoint);
  if (isInside(real, mountPoint)) {
    throw new ScarfsError('usage', `The ${what} ${path} is inside the mount point ${mountPoint}. Keep them apart.`);
  }
  if (isInside(mountPoint, real)) {
    throw new ScarfsError('usage', `The mount point ${mountPoint} is inside the ${what} ${path}. Keep them apart.`);
  }
}

export function isMounted(mountPoint: string): boolean {
  return mountAt(mountPoint)?.type === MOUNT_TYPE;
}

/** Unmounts what a killed daemon left behind, and says whether there was anything. */
export function clearIfDead(mountPoint: string): Promise<boolean> {
  return clearDeadMount(mountPoint, async () => {
    const home = await recordedHome(mountPoint);
    return home !== null && (await greetingOf(home))?.mountPoint !== mountPoint;
  });
}

/** Clears what a killed daemon left behind, and refuses what cannot be mounted on. */
export async function prepareMountPoint(mountPoint: string): Promise<{ cleared: boolean; empty: boolean }> {
  const cleared = await clearIfDead(mountPoint);
  if (isMounted(mountPoint)) {
    throw new ScarfsError(
      'busy',
      `A volume is already mounted at ${mountPoint}. Unmount it, or choose another folder.`,
    );
  }
  const folder = await opendir(mountPoint).catch((error: unknown) => {
    const advice = 'Name a folder that exists, or make one with mkdir.';
    throw new ScarfsError('failed', `Cannot mount at ${mountPoint}: ${systemReason(error)}. ${advice}`);
  });
  return { cleared, empty: (await folder.read().finally(() => folder.close())) === null };
}
