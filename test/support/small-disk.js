import { mkdirSync } from 'node:fs';
import { shell } from './run-cli.js';

export const AS_ROOT = process.geteuid() === 0 ? '' : 'sudo -n ';

/** Mounts a tmpfs, which can really fill up or turn read-only. Under a volume's folder it goes with that volume. */
export async function mountSmallDisk(folder, size) {
  mkdirSync(folder, { recursive: true });
  await shell(`${AS_ROOT}mount -t tmpfs -o "size=$2,uid=$UID,mode=700" tmpfs "$1"`, folder, size);
  return { remount: (options) => shell(`${AS_ROOT}mount -o "remount,$2" "$1"`, folder, options) };
}
