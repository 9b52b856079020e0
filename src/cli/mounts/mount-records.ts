import { createHash } from 'node:crypto';
import { mkdir, readlink, rm, symlink } from 'node:fs/promises';
import { join } from 'node:path';
import { stateFolder } from '../config/volume-names.js';

/**
 * A symlink for each mount point leads to its home, so that `unmount` needs no --home. A record is
 * only a hint: the daemon in that home says where it is mounted.
 */

function placesFor(mountPoint: string): { folder: string; path: string }[] {
  const name = createHash('sha256').update(mountPoint).digest('hex');
  // Root's place does not depend on the environment, which fstab, systemd and sudo each set differently.
  const folders = [...(process.geteuid?.() === 0 ? ['/run/scarfs'] : []), join(stateFolder(), 'scarfs-mounts')];
  return folders.map((folder) => ({ folder, path: join(folder, name) }));
}

export async function forgetMount(mountPoint: string): Promise<void> {
  for (const { path } of placesFor(mountPoint)) await rm(path, { force: true }).catch(() => {});
}

/** False if there is nowhere to write. */
export async function recordMount(mountPoint: string, home: string): Promise<boolean> {
  await forgetMount(mountPoint);
  for (const { folder, path } of placesFor(mountPoint)) {
    try {
      await mkdir(folder, { recursive: true, mode: 0o700 });
      await symlink(home, path);
      return true;
    } catch {
      // Try the next place.
    }
  }
  return false;
}

export async function recordedHome(mountPoint: string): Promise<string | null> {
  for (const { path } of placesFor(mountPoint)) {
    const home = await readlink(path).catch(() => null);
    if (home !== null) return home;
  }
  return null;
}
