// SCARFS_SEED and SCARFS_STEPS repeat a failure or search further.
import assert from 'node:assert/strict';
import { constants, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { mountVolume } from '../support/cli-volume.js';
import { CREATE, DRIVERS, startCaller } from './caller.js';
import { expectNoFaults, remount } from './cases.js';

const SEED = Number(process.env.SCARFS_SEED ?? 1);
const STEPS = Number(process.env.SCARFS_STEPS ?? 1000);
const SESSIONS = 3;
const HANDLES = 4;
const NOT_OPEN = 999;
const { O_APPEND, O_CREAT, O_EXCL, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY } = constants;

const pick = fc.constantFrom;
const upTo = (max) => fc.noBias(fc.nat(max));
const folder = pick('d', 'e', 'd/d', 'd/e');
const file = fc.tuple(pick('', '', 'd/', 'e/', 'd/d/'), pick('a', 'b', 'c')).map((parts) => parts.join(''));
const path = fc.oneof({ arbitrary: file, weight: 4 }, { arbitrary: folder, weight: 1 });
const handle = upTo(HANDLES - 1).map((slot) => ({ slot }));
/** From a few bytes to several stripes. */
const amount = fc.oneof(
  upTo(100),
  upTo(10_000),
  upTo(300_000),
  upTo(40).map((pages) => pages * 4096),
);
const length = amount.map((bytes) => bytes + 1);
const xattr = pick('user.a', 'user.b');
const openFlags = pick(
  CREATE,
  CREATE,
  CREATE | O_EXCL,
  CREATE | O_APPEND,
  O_WRONLY | O_CREAT,
  O_RDWR | O_TRUNC,
  O_RDONLY,
);

function step(weight, name, ...args) {
  return { weight, arbitrary: fc.tuple(fc.constant(name), ...args) };
}

const EVERYWHERE = [
  step(8, 'reopen', handle, file, openFlags),
  step(14, 'writeRandom', handle, upTo(1e9), length, amount),
  step(10, 'digest', handle, length, amount),
  step(3, 'ftruncate', handle, amount),
  step(1, 'fsync', handle),
  step(2, 'stat', handle),
  step(2, 'stat', path),
  step(1, 'truncate', path, amount),
  step(3, 'mkdir', folder),
  step(2, 'unlink', path),
  step(3, 'rename', file, file),
  step(1, 'symlink', pick('a', 'b', 'c'), file),
  step(1, 'readlink', path),
  step(1, 'listdir', folder),
  step(
    1,
    'chmod',
    path,
    upTo(0o77).map((bits) => 0o700 | bits),
  ),
  step(2, 'setxattr', path, xattr, fc.string(), upTo(2)),
  step(1, 'getxattr', path, xattr),
  step(1, 'removexattr', path, xattr),
];

/** fuse-native lacks these calls, caches each hard link apart, and loses open files with their last folder. */
const KERNEL_ONLY = [
  step(2, 'link', path, path),
  step(1, 'rmdir', path),
  step(2, 'rename2', path, path, upTo(2)),
  step(3, 'fallocate', handle, pick(0, 1, 3), amount, length),
  step(3, 'copyAll', handle, handle, length, amount, amount),
];

class Side {
  #fds = new Array(HANDLES).fill(NOT_OPEN);

  constructor(root) {
    this.os = startCaller(root);
  }

  async apply([name, ...args]) {
    try {
      if (name === 'reopen') return await this.#reopen(...args);
      const actual = args.map((arg) => (typeof arg === 'object' ? this.#fds[arg.slot] : arg));
      if (name === 'copyAll') return await this.#copyAll(...actual);
      const value = await this.os[name](...actual);
      if (name !== 'stat') return value;
      const { mode, nlink, size } = value;
      return (mode & constants.S_IFMT) === constants.S_IFDIR ? { mode } : { mode, nlink, size };
    } catch (error) {
      if (!error.code) throw error;
      return error.code;
    }
  }

  async #reopen({ slot }, path, flags) {
    const fd = await this.os.open(path, flags);
    if (this.#fds[slot] !== NOT_OPEN) await this.os.close(this.#fds[slot]);
    this.#fds[slot] = fd;
  }

  /** Either side may copy less than it was asked to. */
  async #copyAll(from, to, length, fromOffset, toOffset) {
    // Within one file, what a short copy appends would be copied again.
    if ((await this.os.stat(from)).ino === (await this.os.stat(to)).ino) return 'same file';
    let total = 0;
    for (let count = -1; count !== 0 && total < length; total += count) {
      count = await this.os.copy_file_range(from, to, length - total, fromOffset + total, toOffset + total);
    }
    return total;
  }
}

async function compare(t, sides, steps, where) {
  let refused = 0;
  for (const [index, step] of steps.entries()) {
    const [actual, expected] = await Promise.all(sides.map((side) => side.apply(step)));
    if (!isDeepStrictEqual(actual, expected)) t.diagnostic(`${where}, step ${index}: ${JSON.stringify(step)}`);
    assert.deepEqual(actual, expected);
    if (/^E[A-Z]+$/.test(typeof expected === 'string' ? expected : '')) refused++;
  }
  assert.ok(
    refused < steps.length * 0.6,
    `${refused} of ${steps.length} steps failed on both sides, and showed little`,
  );
}

for (const driver of DRIVERS) {
  test(`random operations give the same as in a local folder (${driver})`, { timeout: 400_000 }, async (t) => {
    const mount = ['--driver', driver];
    const volume = await mountVolume(t, { init: ['--unit-size', '16K'], mount });
    const roots = [volume.path('tree'), join(volume.root, 'local')];
    for (const root of roots) mkdirSync(root);
    const anyStep = fc.noBias(fc.oneof(...EVERYWHERE, ...(driver === 'kernel' ? KERNEL_ONLY : [])));
    const steps = fc.sample(anyStep, { seed: SEED, numRuns: STEPS * SESSIONS });
    const wholeTree = ['tree', '.'];

    for (let session = 0; session <= SESSIONS; session++) {
      const sides = roots.map((root) => new Side(root));
      const ours = steps.slice(session * STEPS, (session + 1) * STEPS);
      let busy = ours.length > 0;
      const moving = (async () => {
        while (busy) await volume.ok('rekey', '--all');
      })();
      const comparing = compare(t, sides, [wholeTree, ...ours, wholeTree], `seed ${SEED}, session ${session}`).finally(
        () => {
          busy = false;
          return Promise.all(sides.map(({ os }) => os.exit()));
        },
      );
      await Promise.all([moving, comparing]);
      if (session < SESSIONS) await remount(volume, ...mount);
    }
    await expectNoFaults(volume);
  });
}
