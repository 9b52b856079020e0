import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { mkdirSync, readdirSync, rmdirSync, rmSync } from 'node:fs';
import { readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { isRunning, mountVolume, prepareVolume } from '../support/cli-volume.js';
import { eventually, expectStatus, run, shell } from '../support/run-cli.js';
import { mountSmallDisk } from '../support/small-disk.js';
import { unitPaths } from '../support/stored-units.js';

const bytes = randomBytes(5_000_000);

async function assertRecoverable(volume, indexes) {
  await volume.unmount();
  rmSync(volume.home, { recursive: true });
  volume.unplug(...[0, 1, 2, 3, 4].filter((index) => !indexes.includes(index)));
  await volume.ok('recover', ...indexes.map((index) => volume.stores[index]));
  await volume.mount('--read-only');
  assert.ok((await readFile(volume.path('file'))).equals(bytes));
}

async function assertFillsUp(path, pattern = /No space left on device/) {
  const result = await run('dd', ['if=/dev/urandom', `of=${path}`, 'bs=1M', 'count=300', 'conv=fsync'], {
    env: { LC_ALL: 'C' },
  });
  assert.match(expectStatus(result, 1).stderr, pattern);
}

// These mostly wait for a store to be tried again, so they do it side by side.
describe('stores that fail', { concurrency: true }, () => {
  test('an unplugged disk goes offline, is not written to, and catches up by itself', async (t) => {
    const volume = await mountVolume(t);
    await writeFile(volume.path('doomed'), bytes);
    await volume.ok('sync');
    const plugIn = volume.unplug(0);
    mkdirSync(volume.stores[0]);
    await writeFile(volume.path('file'), bytes);
    await rm(volume.path('doomed'));
    assert.ok(expectStatus(await volume.run('sync'), 3).stderr.includes(volume.stores[0]));
    assert.deepEqual(readdirSync(volume.stores[0]), []);
    await volume.unmount(3);
    await volume.mount();
    rmdirSync(volume.stores[0]);
    plugIn();
    await eventually('the volume is safe again', async () => (await volume.run('status')).status === 0);
    await volume.ok('sync');
    assert.equal(unitPaths(volume.stores[0]).length, unitPaths(volume.stores[1]).length);
    await assertRecoverable(volume, [0, 1, 2]);
  });

  test('a disk that hangs holds up neither mount, reads, sync, its own removal nor the end of the daemon', async (t) => {
    const volume = prepareVolume(t);
    const disk = await mountVolume(t, { stores: 1 });
    volume.stores[0] = disk.path('pool');
    await volume.init();
    await volume.mount();
    await writeFile(volume.path('file'), bytes);
    await volume.unmount();
    const diskPid = await disk.daemonPid();
    process.kill(diskPid, 'SIGSTOP');
    try {
      await volume.mount();
      assert.ok((await readFile(volume.path('file'))).equals(bytes));
      await writeFile(volume.path('more'), bytes);
      assert.match(expectStatus(await volume.run('sync'), 3).stderr, /does not answer/);
      await volume.ok('store', 'add', 'replacement');
      await volume.ok('store', 'remove', volume.stores[0]);
      const pid = await volume.daemonPid();
      await volume.unmount();
      await eventually('the daemon has ended', () => !isRunning(pid));
    } finally {
      process.kill(diskPid, 'SIGCONT');
    }
  });

  test('without a quorum, writes wait in the journal up to its bound, across an unmount', async (t) => {
    const volume = await mountVolume(t, { mount: ['--journal-limit', '16M'] });
    const plugIn = volume.unplug(0, 1);
    await writeFile(volume.path('file'), bytes, { flush: true });
    assert.match(expectStatus(await volume.run('sync'), 1).stderr, /wait/);
    await assertFillsUp(volume.path('too much'), /Input\/output error/);
    await rm(volume.path('too much'));
    await volume.unmount(1);
    // The file's last pack may also hold some bytes of the deleted one.
    const { pendingBytes } = await volume.json('status');
    assert.ok(pendingBytes >= bytes.length && pendingBytes < bytes.length + 3 * 256 * 1024, String(pendingBytes));
    plugIn();
    await volume.mount();
    await assertRecoverable(volume, [0, 1, 4]);
  });

  for (const [state, broken, mended] of [
    ['full', 'size=2m', 'size=64m'],
    ['read-only', 'ro', 'rw'],
  ]) {
    test(`a store that turns ${state} is passed by, and completed when it is back`, async (t) => {
      const volume = prepareVolume(t);
      const disk = await mountSmallDisk(volume.stores[0], '64m');
      volume.stores[0] = join(volume.stores[0], 'pool');
      await volume.init();
      await volume.mount();
      await volume.ok('sync');
      await disk.remount(broken);
      await writeFile(volume.path('file'), bytes);
      await writeFile(volume.path('more'), bytes);
      expectStatus(await volume.run('sync'), 3);
      assert.equal(
        (await volume.json('status')).stores.find(({ address }) => address === volume.stores[0]).state,
        state,
      );
      await disk.remount(mended);
      await eventually('sync succeeds', async () => (await volume.run('sync')).status === 0);
      await assertRecoverable(volume, [0, 3, 4]);
    });
  }

  test('a full pool gives ENOSPC, can still be rekeyed, and deleting makes room', async (t) => {
    const volume = prepareVolume(t, {
      stores: (root) => [0, 1, 2, 3, 4].map((index) => join(root, 'disk', `${index}`)),
    });
    await mountSmallDisk(join(volume.root, 'disk'), '40m');
    await volume.init();
    await volume.mount();
    await assertFillsUp(volume.path('too much'));
    await volume.ok('rekey', '--all');
    await rm(volume.path('too much'));
    await volume.ok('sync');
    await writeFile(volume.path('file'), bytes);
    await assertRecoverable(volume, [1, 2, 3]);
  });

  test('a full home gives ENOSPC, and deleting still works', async (t) => {
    const volume = prepareVolume(t);
    const disk = join(volume.root, 'disk');
    await mountSmallDisk(disk, '200m');
    await shell('mkdir "$1/home"; ln -s "$1/home" "$2"', disk, volume.home);
    await volume.init();
    await volume.mount();
    await writeFile(volume.path('file'), bytes);
    await writeFile(volume.path('doomed'), bytes);
    await volume.ok('sync');
    await shell('cat /dev/zero > "$1/filler" || true', disk);
    const fill = async () => {
      for (let index = 0; index < 2000; index++)
        await writeFile(volume.path(`${index}`), bytes.subarray(0, 100_000), { flush: true });
    };
    await assert.rejects(fill, { code: 'ENOSPC' });
    await rm(volume.path('doomed'));
    await rm(join(disk, 'filler'));
    await eventually('writes work again', () =>
      writeFile(volume.path('again'), 'x', { flush: true }).then(
        () => true,
        () => false,
      ),
    );
    await assertRecoverable(volume, [1, 2, 3]);
    assert.ok(!readdirSync(volume.mountPoint).includes('doomed'));
  });
});
