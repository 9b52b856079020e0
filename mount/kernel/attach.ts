import { closeSync } from 'node:fs';
import { getSystemErrorMap } from 'node:util';
import type { MountError, MountFlag, MountOptions } from '../driver.js';
import { flagsOf } from '../flags.js';
import { MOUNT_SOURCE, MOUNT_TYPE } from '../mount-table.js';
import { runProgram } from '../programs.js';
import { isRoot, mountRefused, openFuseDevice, requireFusermount } from '../requirements.js';
import type { Addon } from './addon.js';

const MS_RDONLY = 1;
const MS_NOATIME = 1024;
/** The other flags go to the kernel as text. */
const FLAG_BITS: Partial<Record<MountFlag, number>> = {
  nosuid: 2,
  nodev: 4,
  noexec: 8,
  sync: 16,
  dirsync: 128,
  nosymfollow: 256,
  nodiratime: 2048,
};

/** Puts a mount in place and returns the descriptor on which its requests arrive. */
export async function attach(addon: Addon, options: MountOptions): Promise<number> {
  return isRoot() ? attachAsRoot(addon, options) : await attachThroughFusermount(addon, options);
}

function accessOptions(options: MountOptions): string[] {
  return options.allowOther ? ['default_permissions', 'allow_other'] : ['default_permissions'];
}

function attachAsRoot(addon: Addon, options: MountOptions): number {
  const fd = openFuseDevice();
  let bits = MS_NOATIME | (options.readOnly ? MS_RDONLY : 0);
  const data = [`fd=${fd}`, 'rootmode=40000', 'user_id=0', `group_id=${process.getgid?.()}`, ...accessOptions(options)];
  for (const flag of flagsOf(options)) {
    if (FLAG_BITS[flag]) bits |= FLAG_BITS[flag];
    else data.push(flag);
  }
  const status = addon.mount(MOUNT_SOURCE, options.mountPoint, MOUNT_TYPE, bits, data.join(','));
  if (status === 0) return fd;
  closeSync(fd);
  throw failure(options, status);
}

async function attachThroughFusermount(addon: Addon, options: MountOptions): Promise<number> {
  const fusermount = requireFusermount('fusermount3', 'fusermount');
  const list = [`fsname=${MOUNT_SOURCE}`, `subtype=${MOUNT_SOURCE}`, 'noatime', ...accessOptions(options)];
  if (options.readOnly) list.push('ro');
  // Older versions refuse nodiratime, which noatime includes.
  list.push(...flagsOf(options).filter((flag) => flag !== 'nodiratime'));
  const sockets = addon.socketPair();
  if (typeof sockets === 'number') throw failure(options, sockets);
  try {
    const complaint = await runProgram(fusermount, ['-o', list.join(','), '--', options.mountPoint], sockets[1]);
    if (complaint !== null) throw mountRefused(options.mountPoint, complaint);
    const fd = addon.receiveDescriptor(sockets[0]);
    if (fd < 0) throw failure(options, fd);
    return fd;
  } finally {
    for (const socket of sockets) closeSync(socket);
  }
}

function failure(options: MountOptions, status: number): MountError {
  return mountRefused(options.mountPoint, getSystemErrorMap().get(status)?.[1] ?? `error ${-status}`);
}
