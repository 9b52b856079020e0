import { writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { MountError, type Mounted, type MountOptions } from '../driver.js';
import type { FileSystem } from '../filesystem.js';
import { detach, mountAt } from '../mount-table.js';
import { OtherUsers } from '../other-users.js';
import { checkMountOptions } from '../requirements.js';
import { loadAddon } from './addon.js';
import { attach } from './attach.js';
import { Connection } from './connection.js';

const READ_AHEAD_KIB = 2048;
/** The kernel ends the connection as its last mount goes, which for a namespace that is ending may take a moment. */
const LET_GO_WAITS_MS = [100, 1000];

export async function mountKernel(fileSystem: FileSystem, requested: MountOptions): Promise<Mounted> {
  const mountPoint = checkMountOptions(requested);
  const options = { ...requested, mountPoint };
  const addon = loadAddon();
  const connection = new Connection(addon, await attach(addon, options), fileSystem, options);
  const entry = mountAt(mountPoint);
  const device = entry?.device;
  const others = entry && new OtherUsers(entry, () => connection.connected && connection.session.openFiles.any);
  // Once ours has been detached, the path may hold someone else's mount.
  const isVisible = (): boolean => connection.connected && mountAt(mountPoint)?.device === device;

  async function detachIfUnused(): Promise<void> {
    await others?.requireNone();
    if (!isVisible()) {
      if (!connection.connected) return;
      throw new MountError(`the drive is busy, but no longer visible at ${mountPoint}: close the files in it`);
    }
    await detach(mountPoint, false);
    for (const waitMs of LET_GO_WAITS_MS) {
      await Promise.race([connection.ended, sleep(waitMs, null, { ref: false })]);
      // An idle copy of the mount in another namespace keeps the connection alive too, and is cut off.
      if (!connection.connected || (await others?.requireNone())?.hasCopies) return;
    }
    if (!connection.connected) return;
    throw new MountError(
      `${mountPoint} is unmounted, but the drive is still in use, as by an overlay or a container. ` +
        'The daemon serves it until that ends: wait for that, or use --force',
    );
  }

  async function unmount(force: boolean): Promise<void> {
    if (!force && connection.connected) await detachIfUnused();
    else if (isVisible()) await detach(mountPoint, true);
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
