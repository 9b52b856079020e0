import { execFileSync } from 'node:child_process';
import { readFileSync, realpathSync, writeFileSync } from 'node:fs';
import { statfs } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { MountError } from './driver.js';
import { findProgram, runProgram } from './programs.js';

export const MOUNT_SOURCE = 'scarfs';
export const MOUNT_TYPE = 'fuse.scarfs';
const BUSY = /busy\.?$/m;
const SILENCE_MS = 1000;

export interface MountEntry {
  id: string;
  parentId: string;
  /** The folder of its file system that it shows. */
  root: string;
  mountPoint: string;
  type: string;
  /** `major:minor`; empty on macOS. */
  device: string;
  superOptions: string;
}

/** In the order of mounting: of two on one path, the later hides the earlier. */
export function listMounts(): MountEntry[] {
  if (process.platform === 'darwin') return listDarwinMounts();
  return parseMounts(readFileSync('/proc/self/mountinfo', 'utf8'));
}

export function parseMounts(mountinfo: string): MountEntry[] {
  return mountinfo
    .split('\n')
    .filter((line) => line !== '')
    .map((line) => {
      const fields = line.split(' ');
      const [type = '', , superOptions = ''] = fields.slice(fields.indexOf('-', 6) + 1).map(decodeOctal);
      return {
        id: fields[0] ?? '',
        parentId: fields[1] ?? '',
        root: decodeOctal(fields[3] ?? ''),
        mountPoint: decodeOctal(fields[4] ?? ''),
        type,
        device: fields[2] ?? '',
        superOptions,
      };
    });
}

function decodeOctal(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, digits: string) => String.fromCharCode(Number.parseInt(digits, 8)));
}

function listDarwinMounts(): MountEntry[] {
  const lines = execFileSync('/sbin/mount', { encoding: 'utf8' }).matchAll(/^(.*?) on (.*) \(([^,)]*).*\)$/gm);
  return [...lines].map(([, source, mountPoint = '', type = '']) => ({
    id: mountPoint,
    parentId: '',
    root: '/',
    mountPoint,
    type: source === MOUNT_SOURCE ? MOUNT_TYPE : type,
    device: '',
    superOptions: '',
  }));
}

/** The visible mount on a path that holds no symlink. */
export function mountAt(mountPoint: string): MountEntry | undefined {
  return listMounts().findLast((entry) => entry.mountPoint === mountPoint);
}

/** `lazily` detaches a mount that is in use. */
export async function detach(mountPoint: string, lazily: boolean): Promise<void> {
  const linux = process.platform === 'linux';
  const fusermount = linux ? findProgram('fusermount3', 'fusermount') : null;
  const umountFlags = lazily ? [linux ? '-l' : '-f'] : [];
  const complaint = fusermount
    ? await runProgram(fusermount, [lazily ? '-uz' : '-u', '--', mountPoint])
    : await runProgram(findProgram('umount') ?? 'umount', [...umountFlags, mountPoint]);
  if (complaint === null) return;
  if (BUSY.test(complaint)) {
    throw new MountError(`${mountPoint} is busy: close the files and leave the folders in it, then unmount again`);
  }
  throw new MountError(`cannot unmount ${mountPoint}: ${complaint}`);
}

/**
 * Detaches a scarfs mount whose daemon is gone, and says whether there was one. `daemonIsGone` is asked about a mount
 * that gives neither an answer nor an error, as when the daemon's notice was still in the kernel as both were killed.
 */
export async function clearDeadMount(path: string, daemonIsGone?: () => Promise<boolean>): Promise<boolean> {
  const mountPoint = withoutSymlinks(resolve(path));
  const entry = mountPoint === null ? undefined : mountAt(mountPoint);
  if (entry?.type !== MOUNT_TYPE) return false;
  // Unlike stat, statfs is never answered from the kernel's cache.
  const verdict = statfs(entry.mountPoint).then(
    () => false,
    (error: NodeJS.ErrnoException) => ['ENOTCONN', 'ECONNABORTED', 'ENXIO'].includes(error.code ?? ''),
  );
  const silent = (await Promise.race([verdict, sleep(SILENCE_MS, null, { ref: false })])) === null;
  if (silent && (await daemonIsGone?.())) await abortConnection(entry);
  const dead = await verdict;
  if (dead && mountAt(entry.mountPoint)?.device === entry.device) await detach(entry.mountPoint, true);
  return dead;
}

/** Fails every request, waiting or yet to come. */
async function abortConnection({ mountPoint, device }: MountEntry): Promise<void> {
  try {
    writeFileSync(`/sys/fs/fuse/connections/${device.split(':')[1]}/abort`, '1', { flag: 'r+' });
  } catch {
    // That folder is not mounted everywhere. This aborts too, even though it then finds the mount busy.
    const complaint = await runProgram(findProgram('umount') ?? 'umount', ['-f', '-c', '-i', mountPoint]);
    if (complaint === null || BUSY.test(complaint)) return;
    throw new MountError(`${mountPoint} hangs, and its daemon is gone: have root run \`umount -f\` on it`);
  }
}

function withoutSymlinks(path: string): string | null {
  try {
    const inRealFolder = join(realpathSync.native(dirname(path)), basename(path));
    // A dead mount point itself cannot be examined.
    return mountAt(inRealFolder) ? inRealFolder : realpathSync.native(inRealFolder);
  } catch {
    return null;
  }
}
