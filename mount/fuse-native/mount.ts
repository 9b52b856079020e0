import { readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { MountError, type Mounted, type MountOptions } from '../driver.js';
import type { FileSystem } from '../filesystem.js';
import { flagsOf } from '../flags.js';
import { detach, listMounts, MOUNT_SOURCE, mountAt } from '../mount-table.js';
import { OtherUsers } from '../other-users.js';
import { checkMountOptions, isRoot, mountRefused } from '../requirements.js';
import { Calls } from './calls.js';
import { type Fuse, loadLibrary } from './library.js';
import { operationsOn, withSyncs } from './operations.js';
import { Paths } from './paths.js';
import { acceptSingleTimes, passTrueMtime } from './times.js';

/** The library does not tell of an unmount by someone else. */
const LOOK_FOR_UNMOUNT_MS = 500;
/** Nor can it invalidate what the kernel has cached: that has to expire. */
const NAME_CACHE_MS = 1000;
const MAX_MOUNT_POINT_BYTES = 1023;

export async function mountFuseNative(fileSystem: FileSystem, requested: MountOptions): Promise<Mounted> {
  const mountPoint = checkMountOptions(requested);
  const options = { ...requested, mountPoint };
  checkLimits(options);
  const paths = new Paths(fileSystem);
  const calls = new Calls(options);
  const fuse = configure(fileSystem, paths, calls, options);
  await promisify(fuse.mount)
    .call(fuse)
    .catch((error: Error) => {
      throw mountRefused(mountPoint, error.message);
    });
  try {
    if (process.platform === 'linux') acceptSingleTimes(fuse, mountPoint);
  } catch (cause) {
    options.onFault('mount', new Error('times set by tar and `touch -m` will be ignored', { cause }));
  }

  const entry = mountAt(mountPoint);
  const device = entry?.device;
  const others = entry && new OtherUsers(entry, () => paths.anyOpen && isMounted());
  let stop: () => void;
  const ended = new Promise<void>((resolve) => {
    stop = resolve;
  }).then(async () => {
    clearInterval(lookout);
    await calls.close();
    paths.releaseAll();
    await promisify(fuse.unmount).call(fuse);
  });
  const isMounted = (): boolean =>
    listMounts().some((each) => each.mountPoint === mountPoint && each.device === device);
  let places = [mountPoint];
  const lookout = setInterval(() => {
    const now = listMounts().flatMap((each) =>
      each.device === device && each.type === entry?.type ? [each.mountPoint] : [],
    );
    // A device number is soon given out again, so it is ours only while some known mount of it stays.
    if (now.some((place) => places.includes(place))) places = now;
    else stop();
  }, LOOK_FOR_UNMOUNT_MS);

  return {
    ended,
    async unmount(force: boolean): Promise<void> {
      if (!force) await others?.requireNone();
      if (isMounted()) await detach(mountPoint, force);
      stop();
      await ended;
    },
    cachesDropped: () => sleep(NAME_CACHE_MS),
  };
}

function checkLimits({ mountPoint, allowOther, readOnly, flags }: MountOptions): void {
  if (flags?.includes('nosymfollow')) {
    throw new MountError('fuse-native cannot mount with nosymfollow: leave that out, or use the kernel driver');
  }
  if (allowOther && !readOnly) {
    throw new MountError(
      'fuse-native does not learn who creates a file, so --allow-other needs --read-only or the kernel driver',
    );
  }
  if (Buffer.byteLength(mountPoint) > MAX_MOUNT_POINT_BYTES || readdirSync(mountPoint).length > 0) {
    throw mountRefused(
      mountPoint,
      `fuse-native needs an empty folder with a path of at most ${MAX_MOUNT_POINT_BYTES} bytes`,
    );
  }
}

function configure(fileSystem: FileSystem, paths: Paths, calls: Calls, options: MountOptions): Fuse {
  const operations = Object.entries(withSyncs(operationsOn(fileSystem, paths), fileSystem, options));
  const callbacks = Object.fromEntries(operations.map(([name, operation]) => [name, calls.adapt(name, operation)]));
  const fuse = new (loadLibrary())(options.mountPoint, callbacks, { timeout: false });
  fuse._fuseOptions = () => `-o${libfuseOptions(options).join(',')}`;
  // The library's own versions cut a value short instead of answering ERANGE. The addon wants its buffer back.
  fuse._op_getxattr = (done, path, name, into) =>
    callbacks.getxattr?.(path, name, into, (result: number) => done(result, into.buffer));
  fuse._op_listxattr = (done, path, into) =>
    callbacks.listxattr?.(path, into, (result: number) => done(result, into.buffer));
  passTrueMtime(fuse);
  return fuse;
}

function libfuseOptions(options: MountOptions): string[] {
  const list = [`fsname=${MOUNT_SOURCE}`, 'default_permissions', 'use_ino', `entry_timeout=${NAME_CACHE_MS / 1000}`];
  // Each hard link is a separate inode to the kernel, so cached attributes would go stale.
  list.push('attr_timeout=0');
  if (process.platform === 'linux') {
    list.push(`subtype=${MOUNT_SOURCE}`, 'noatime', 'big_writes', `max_write=${128 << 10}`);
    // libfuse starts from nosuid and nodev, and the last word counts.
    if (isRoot()) list.push('suid', 'dev');
  }
  // It does not know nodiratime, which noatime includes, and takes any comma that is not escaped for a separator.
  for (const flag of flagsOf(options)) if (flag !== 'nodiratime') list.push(flag.replaceAll(',', '\\,'));
  if (options.readOnly) list.push('ro');
  if (options.allowOther) list.push('allow_other');
  return list;
}
