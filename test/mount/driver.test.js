import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { open, readFile, stat, statfs, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { clearDeadMount, detach, mountAt } from '../../dist/mount/mount-table.js';
import { eventually, shell, start } from '../support/run-cli.js';
import { mountScripted } from './scripted-mount.js';

for (const driver of ['kernel', 'fuse-native']) {
  describe(`${driver} driver`, { timeout: 240_000 }, () => {
    test('mounts on an awkward path as fuse.scarfs, unmounts without a shell and lets the process end', async (t) => {
      const drive = await mountScripted(t, driver);
      assert.equal(mountAt(drive.mountPoint).type, 'fuse.scarfs');
      const { blocks, bavail, bsize } = await statfs(drive.mountPoint);
      assert.deepEqual([blocks * bsize, bavail * bsize], [2 ** 50, 2 ** 49]);
      await drive.ask('unmount');
      assert.equal(mountAt(drive.mountPoint), undefined);
      assert.equal(existsSync(join(drive.root, 'pwned')), false);
      drive.child.stdin.end();
      assert.deepEqual(await drive.exited, [0, null]);
    });

    test('a waiting read and a waiting write hold up nothing else', async (t) => {
      const drive = await mountScripted(t, driver);
      const reader = readFile(drive.path('slow'), 'utf8');
      await eventually('the read waits', async () => (await drive.ask('state')).stalled === 1);
      assert.equal(await readFile(drive.path('fast'), 'utf8'), 'xxxx');
      await drive.ask('resume');
      assert.equal(await reader, 'xxxx');

      const other = await mountScripted(t, driver);
      const writer = writeFile(other.path('slow'), 'data', { flag: 'r+' });
      await eventually('the write waits', async () => (await other.ask('state')).stalled === 1);
      await writeFile(other.path('fast'), 'data', { flag: 'r+' });
      await other.ask('resume');
      await writer;
    });

    test('a refusal keeps its errno, and a bug is reported and becomes EIO', async (t) => {
      const drive = await mountScripted(t, driver);
      await assert.rejects(writeFile(drive.path('full'), 'data', { flag: 'r+' }), { code: 'ENOSPC' });
      await assert.rejects(readFile(drive.path('broken')), { code: 'EIO' });
      assert.deepEqual([...new Set((await drive.ask('state')).faults)], ['read: a bug']);
    });

    test('every open of a file reads it anew, and writes arrive at once and in large pieces', async (t) => {
      const drive = await mountScripted(t, driver);
      for (const expected of [1, 2]) {
        await readFile(drive.path('fast'));
        assert.equal((await drive.ask('state')).reads, expected);
      }
      const file = await open(drive.path('fast'), 'r+');
      await file.write(Buffer.alloc(1 << 20, 1));
      assert.equal((await drive.ask('state')).largestWriteBytes, driver === 'kernel' ? 1 << 20 : 128 << 10);
      await file.close();
    });

    test('each O_SYNC write is synced', async (t) => {
      const drive = await mountScripted(t, driver);
      for (const flags of ['oflag=sync', 'oflag=dsync', 'oflag=sync,direct', 'oflag=sync,append']) {
        const before = (await drive.ask('state')).syncs;
        await shell('dd if=/dev/zero of="$1" bs=4k count=3 conv=notrunc "$2"', drive.path('fast'), flags);
        assert.equal((await drive.ask('state')).syncs - before, 3, flags);
      }
    });

    test('changes made behind the kernel show once its caches are dropped', async (t) => {
      const drive = await mountScripted(t, driver);
      await assert.rejects(stat(drive.path('new')), { code: 'ENOENT' });
      assert.equal((await stat(drive.path('fast'))).size, 4);
      await drive.ask('change');
      assert.equal((await stat(drive.path('new'))).size, 4);
      assert.equal((await stat(drive.path('fast'))).size, 2);
    });

    test('a busy mount stays, unless forced, which releases its open files', async (t) => {
      const drive = await mountScripted(t, driver);
      const file = await open(drive.path('fast'));
      await assert.rejects(drive.ask('unmount'), /is busy: close the files/);
      assert.equal((await drive.ask('state')).handles, 1);
      await drive.ask('force');
      assert.equal(mountAt(drive.mountPoint), undefined);
      assert.equal((await drive.ask('state')).handles, 0);
      await assert.rejects(file.read(), { code: 'ENOTCONN' });
      await file.close().catch(() => {});
    });

    test('an unmount by someone else is noticed', async (t) => {
      const drive = await mountScripted(t, driver);
      await detach(drive.mountPoint, false);
      await drive.ask('ended');
      assert.deepEqual((await drive.ask('state')).faults, []);
    });

    test('a mount is cleared only once its daemon is dead', async (t) => {
      const drive = await mountScripted(t, driver, 'read-only');
      await assert.rejects(open(drive.path('fast'), 'r+'), { code: 'EROFS' });
      assert.equal(await clearDeadMount(drive.mountPoint), false);
      drive.child.kill('SIGKILL');
      await drive.exited;
      assert.equal(await clearDeadMount(drive.mountPoint), true);
      assert.equal(mountAt(drive.mountPoint), undefined);
      assert.equal(await clearDeadMount(drive.mountPoint), false);
    });
  });
}

describe('kernel driver only', { timeout: 240_000 }, () => {
  test('children do not inherit the descriptor', async (t) => {
    const drive = await mountScripted(t, 'kernel');
    assert.doesNotMatch(await drive.ask('children'), /\/dev\/fuse/);
  });

  test('a waiting read sits out a handled signal, but its caller can be killed', async (t) => {
    const drive = await mountScripted(t, 'kernel');
    // With a write-only handle open, reads bypass the page cache and their callers wait for the daemon itself.
    const script = `
import os, signal, sys
signal.signal(signal.SIGUSR1, lambda *_: sys.exit('interrupted'))
os.open(sys.argv[1], os.O_WRONLY)
os.read(os.open(sys.argv[1], os.O_RDONLY), 4)`;
    const reader = start('/usr/bin/python3', ['-c', script, drive.path('slow')]);
    await eventually('the read waits', async () => (await drive.ask('state')).stalled === 1);
    reader.child.kill('SIGUSR1');
    assert.equal(await Promise.race([reader.done, sleep(400, 'waiting')]), 'waiting');
    reader.child.kill('SIGTERM');
    assert.equal((await reader.done).signal, 'SIGTERM');
    await drive.ask('resume');
    await drive.ask('unmount');
    assert.deepEqual((await drive.ask('state')).faults, []);
  });
});
