// Mounts a few fixed files whose behaviour the test steers, one command per line of standard input.
// Arguments: driver, mount point, then any of `read-only`, `allow-other`, `sync`, `dirsync`,
// `once` (use the mount, then unmount).
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { promisify } from 'node:util';
import { MountError } from '../../dist/mount/driver.js';
import { FsError, ROOT_INO } from '../../dist/mount/filesystem.js';
import { chooseDriver } from '../../dist/mount/select.js';

const [driverName, mountPoint, ...flags] = process.argv.slice(2);
const time = { s: 1, ns: 0 };
const owner = { uid: process.getuid(), gid: process.getgid() };
const common = { ...owner, nlink: 1, rdev: 0, usedBytes: 0, atime: time, mtime: time, ctime: time };
const nodes = [{ ...common, ino: ROOT_INO, mode: 0o40755, sizeBytes: 0 }];
const state = { stalled: 0, handles: 0, reads: 0, syncs: 0, largestWriteBytes: 0, faults: [] };
let resume;
const resumed = new Promise((resolve) => {
  resume = resolve;
});
let watcher = null;

function addFile(name) {
  nodes.push({ ...common, ino: nodes.length + 1, mode: 0o100666, name, sizeBytes: 4 });
}

async function stall() {
  state.stalled++;
  await resumed;
}

for (const name of ['fast', 'slow', 'broken', 'full']) addFile(name);

const fileSystem = {
  lookup: (_parent, name) => nodes.find((node) => node.name === name.toString()) ?? null,
  getattr: (ino) => nodes[ino - 1],
  dropPrivileges() {},
  unlink() {},
  getxattr: () => null,
  statfs: () => ({ totalBytes: 2 ** 50, freeBytes: 2 ** 49, files: nodes.length }),
  open: () => state.handles++,
  release: () => state.handles--,
  fsync: () => void state.syncs++,
  read(ino, offset, into) {
    const { name, sizeBytes } = nodes[ino - 1];
    if (name === 'broken') throw new TypeError('a bug');
    state.reads++;
    const fill = () => into.fill('x').subarray(0, Math.max(0, sizeBytes - offset)).length;
    return name === 'slow' ? stall().then(fill) : fill();
  },
  write(ino, _offset, data) {
    const { name } = nodes[ino - 1];
    if (name === 'full') return Promise.reject(new FsError('ENOSPC'));
    state.largestWriteBytes = Math.max(state.largestWriteBytes, data.length);
    return name === 'slow' ? stall() : undefined;
  },
  watch(next) {
    watcher = next;
  },
};

const commands = {
  state: () => state,
  resume: () => resume(),
  unmount: (mounted) => mounted.unmount(false),
  force: (mounted) => mounted.unmount(true),
  ended: (mounted) => mounted.ended,
  children: async () => (await promisify(execFile)('ls', ['-l', '/proc/self/fd'])).stdout,
  change(mounted) {
    addFile('new');
    nodes[1].sizeBytes = 2;
    watcher?.entryChanged(ROOT_INO, Buffer.from('new'));
    watcher?.inodeChanged(nodes[1].ino);
    return mounted.cachesDropped();
  },
  stale: () => watcher.inodeChanged(nodes[2].ino),
  /** Takes no request ever again. Once the file `go` exists, it says that `slow` is stale. */
  async freeze() {
    const pause = (timeMs) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, timeMs);
    report({});
    while (!existsSync('go')) pause(10);
    commands.stale();
    for (let turn = 0; turn < 10; turn++) await null;
    pause(Number.POSITIVE_INFINITY);
  },
};

function report(answer) {
  console.log(JSON.stringify(answer));
}

try {
  const { name, driver, notice } = await chooseDriver(driverName === 'any' ? undefined : driverName);
  const mounted = await driver(fileSystem, {
    mountPoint,
    readOnly: flags.includes('read-only'),
    allowOther: flags.includes('allow-other'),
    flags: flags.filter((flag) => flag === 'sync' || flag === 'dirsync'),
    onFault: (operation, error) => state.faults.push(`${operation}: ${error.message}`),
  });
  if (flags.includes('once')) {
    const { stdout } = await promisify(execFile)('cat', [`${mountPoint}/fast`]);
    await mounted.unmount(false);
    report({ name, notice, read: stdout, faults: state.faults });
  } else {
    report({});
    for await (const line of createInterface({ input: process.stdin })) {
      try {
        report({ value: await commands[line](mounted) });
      } catch (error) {
        report({ error: error.message });
      }
    }
  }
} catch (error) {
  if (!(error instanceof MountError)) throw error;
  report({ error: error.message });
}
