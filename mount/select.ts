import { endianness } from 'node:os';
import { type Driver, type DriverName, MountError } from './driver.js';
import { loadAddon } from './kernel/addon.js';
import { checkFuseDevice, isRoot, requireFusermount } from './requirements.js';

export interface DriverChoice {
  name: DriverName;
  driver: Driver;
  /** For the user, when the driver is not the one they would expect. */
  notice: string | null;
}

/** Changes nothing. Throws a `MountError` where FUSE cannot work. */
export async function chooseDriver(requested: DriverName | undefined): Promise<DriverChoice> {
  checkFuseDevice();
  if (requested === 'fuse-native') return { name: requested, driver: await loadFuseNative(), notice: null };

  const obstacle = kernelDriverObstacle();
  if (obstacle === null) {
    if (!isRoot()) requireFusermount('fusermount3', 'fusermount');
    return { name: 'kernel', driver: (await import('./kernel/mount.js')).mountKernel, notice: null };
  }
  const problem = `the kernel driver cannot run, as ${obstacle}`;
  if (requested === 'kernel') throw new MountError(problem);
  const driver = await loadFuseNative().catch((error: Error) => {
    throw new MountError(`${problem}; and ${error.message}`);
  });
  const notice = `${problem}; using fuse-native, which is slower and has limits (see docs/filesystem.md)`;
  return { name: 'fuse-native', driver, notice };
}

function kernelDriverObstacle(): string | null {
  if (process.platform !== 'linux' || endianness() !== 'LE') return 'it needs little-endian Linux';
  try {
    loadAddon();
    return null;
  } catch {
    return 'its addon is not built (install a C compiler, then run `npm rebuild` where scarfs is installed)';
  }
}

async function loadFuseNative(): Promise<Driver> {
  if (process.platform === 'linux' && !isRoot()) requireFusermount('fusermount');
  (await import('./fuse-native/library.js')).loadLibrary();
  return (await import('./fuse-native/mount.js')).mountFuseNative;
}
