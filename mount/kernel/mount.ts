import { writeFileSync } from 'node:fs';
import { MountError, type Mounted, type MountOptions } from '../driver.js';
import type { FileSystem } from '../filesystem.js';
import { detach, mountAt } from '../mount-table.js';
import { checkMountOptions } from '../requirements.js';
import { loadAddon } from './addon.js';
import { attach } from './attach.js';
import { Connection } from './connection.js';

const READ_AHEAD_KIB = 2048;

export async function mountKernel(fileSystem: FileSystem, requested: MountOptions): Promise<Mounted> {
  const mountPoint = checkMountOptions(requested);
  const options = { ...requested, mountPoint };
  const addon = loadAddon();
  const connection = new Connection(addon, await attach(addon, options), fileSystem, options);
  const device = mountAt(mountPoint)?.device;

  async function unmount(force: boolean): Promise<void> {
    // Once ours has been detached, the path may hold someone else's mount.
    if (connection.connected && mountAt(mountPoint)?.device === device) await detach(mountPoint, force);
    else if (connection.connected && !force) {
      throw new MountError(`the drive is busy, but no longer visible at ${mountPoint}: close the files in it`);
    }
    // A copy of the mount in another namespace would keep the connection alive.
    await connection.close();
  }

  if (!(await connection.started)) {
    await unmount(true);
    throw new MountError('the kernel driver needs Linux 5.1 or later: use --driver fuse-native');
  }
  widenReadAhead(device);
  return { ended: connection.ended, unmount, cachesDropped: () => connection.session.notices.drained() };
}

/** The protocol can only narrow the kernel's window of 128 KiB. */
function widenReadAhead(device: string | undefined): void {
  try {
    writeFileSync(`/sys/class/bdi/${device}/read_ahead_kb`, String(READ_AHEAD_KIB));
  } catch {
    // Only root may. Others get smaller read requests.
  }
}
