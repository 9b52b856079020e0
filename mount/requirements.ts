import { accessSync, closeSync, constants, openSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { MountError, type MountOptions } from './driver.js';
import { findProgram } from './programs.js';

const WITHOUT_FUSE = '`scarfs import` and `scarfs export` work without FUSE';

export function isRoot(): boolean {
  return process.geteuid?.() === 0;
}

export function openFuseDevice(): number {
  try {
    return openSync('/dev/fuse', 'r+');
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    const cause =
      code === 'EACCES' || code === 'EPERM'
        ? 'no permission to open /dev/fuse: have root run `chmod 666 /dev/fuse`'
        : `/dev/fuse is missing or unusable (${code}): run \`modprobe fuse\` as root`;
    throw new MountError(`${cause}, or start the container with \`--device /dev/fuse\`. ${WITHOUT_FUSE}`);
  }
}

export function requireFusermount(...names: [string, ...string[]]): string {
  const path = findProgram(...names);
  if (path === null) {
    throw new MountError(`${names[0]} is not installed, and mounting needs it: install the fuse3 package`);
  }
  return path;
}

export function checkFuseDevice(): void {
  if (process.platform === 'linux') closeSync(openFuseDevice());
}

/** Returns the mount point as the mount table will show it. */
export function checkMountOptions({ mountPoint, allowOther }: MountOptions): string {
  if (allowOther && process.platform === 'linux' && !isRoot() && forbidsAllowOther()) {
    throw new MountError('--allow-other needs the line `user_allow_other` in /etc/fuse.conf: have root add it');
  }
  let path: string;
  try {
    path = realpathSync.native(mountPoint);
    accessSync(path, isRoot() ? constants.F_OK : constants.W_OK);
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    throw new MountError(`cannot mount on ${mountPoint} (${code}): choose an existing folder that you can write to`);
  }
  if (!statSync(path).isDirectory()) throw new MountError(`cannot mount on ${mountPoint}: it is not a folder`);
  return path;
}

function forbidsAllowOther(): boolean {
  try {
    return !/^\s*user_allow_other\s*(#.*)?$/m.test(readFileSync('/etc/fuse.conf', 'utf8'));
  } catch (error) {
    // fusermount may be able to read what we cannot.
    return (error as NodeJS.ErrnoException).code === 'ENOENT';
  }
}

export function mountRefused(mountPoint: string, complaint: string): MountError {
  const wayOut = /not permitted|permission denied/i.test(complaint)
    ? `. A container needs \`--cap-add SYS_ADMIN\`, and fusermount3 must be setuid root. ${WITHOUT_FUSE}`
    : '';
  return new MountError(`cannot mount on ${mountPoint}: ${complaint}${wayOut}`);
}
