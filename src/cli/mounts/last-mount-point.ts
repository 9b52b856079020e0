import { readFile, writeFile } from 'node:fs/promises';
import { isAbsolute, join } from 'node:path';
import { greetingOf } from '../control/client.js';

/** Kept in the home, so that a path under the mount point means the same after an unmount. */
const FILE_NAME = 'last-mount-point';

/** A home that is full must still mount, so a failure is passed over. */
export async function rememberMountPoint(home: string, mountPoint: string): Promise<void> {
  await writeFile(join(home, FILE_NAME), mountPoint, { mode: 0o600 }).catch(() => {});
}

/** Where the volume is mounted or, if it is not, where it was last. Null if this home has never been mounted. */
export async function lastMountPoint(home: string): Promise<string | null> {
  const path = (await greetingOf(home))?.mountPoint ?? (await readFile(join(home, FILE_NAME), 'utf8').catch(() => ''));
  return isAbsolute(path) ? path : null;
}
