/** Deleting always works, and `df` is honest. */
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { mkdirSync, readdirSync, rmSync, statfsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { connectToDaemon } from '../../dist/src/cli/control/client.js';
import { prepareVolume } from '../support/cli-volume.js';
import { bytesFor, readMany, writeMany } from '../support/many-files.js';
import { expectStatus, shell } from '../support/run-cli.js';
import { mountSmallDisk } from '../support/small-disk.js';
import { unitPaths } from '../support/stored-units.js';

const MIB = 1024 * 1024;

/** A volume at 2-of-3 on small disks, each given as the options of a tmpfs. */
async function onDisks(t, ...sizes) {
  const volume = prepareVolume(t, { stores: sizes.length });
  for (const [index, size] of sizes.entries()) {
    await mountSmallDisk(volume.stores[index], size);
    volume.stores[index] = join(volume.stores[index], 'pool');
  }
  await volume.init('-k', '2', '-n', '3');
  await volume.mount();
  return volume;
}

function freeBytes(folder) {
  const { bavail, bsize } = statfsSync(folder);
  return bavail * bsize;
}

/** Goes on after every refusal, as `cp -r` does. */
function overfill(volume, count) {
  mkdirSync(volume.path('tree'));
  let refusals = 0;
  for (let index = 0; index < count; index++) {
    try {
      writeFileSync(volume.path('tree', `${index}`.padEnd(240, '-')), bytesFor(`${index}`, 20_000));
    } catch (error) {
      assert.equal(error.code, 'ENOSPC');
      refusals++;
    }
  }
  assert.ok(refusals > 0);
}

for (const [limit, size] of [
  ['their size', '24m'],
  ['their number of inodes', '1g,nr_inodes=96'],
]) {
  test(`disks that a copy has filled to ${limit} are freed by deleting it`, async (t) => {
    const volume = await onDisks(t, size, size, size);
    const empty = unitPaths(...volume.stores).length;
    assert.ok(freeBytes(volume.mountPoint) < 48 * MIB);
    overfill(volume, 14_000);
    await volume.run('sync');
    await shell('rm -r "$1"', volume.path('tree'));
    await volume.ok('sync');
    assert.ok(
      unitPaths(...volume.stores).length <= empty + 3 * 3,
      `${unitPaths(...volume.stores).length} objects are left of ${empty}`,
    );
    writeMany(volume.path('again'), 'file', 20, MIB);
    await volume.ok('sync');
  });
}

test('deleting works, across a crash, after another program has filled the disks', async (t) => {
  const volume = await onDisks(t, '24m', '24m', '24m');
  writeMany(volume.path('doomed'), 'doomed', 10, MIB);
  await volume.ok('sync');
  for (const store of volume.stores) await shell('cat /dev/zero > "$1/../filler" || true', store);
  rmSync(volume.path('doomed'), { recursive: true });
  writeFileSync(volume.path('empty'), '', { flush: true });
  await volume.kill();
  await volume.mount();
  await volume.ok('sync');
  assert.ok(freeBytes(volume.stores[0]) > 4 * MIB, `${freeBytes(volume.stores[0])} bytes are free`);
});

/** Leaves one of every five, so that no stripe is left empty. */
function thinOut(folder) {
  for (const name of readdirSync(folder)) if (Number(name.split('-')[1]) % 5 > 0) rmSync(join(folder, name));
}

test('deleting small files makes room for a write that waits on disks that another program has filled', async (t) => {
  const volume = await onDisks(t, '24m', '24m', '24m');
  writeMany(volume.path('small'), 'small', 400, 50_000);
  await volume.ok('sync');
  for (const store of volume.stores) await shell('cat /dev/zero > "$1/../filler" || true', store);
  writeMany(volume.path('late'), 'late', 1, 2 * MIB);
  assert.equal((await volume.run('sync')).status, 1);
  thinOut(volume.path('small'));
  await volume.ok('sync');
  assert.equal(readMany(volume.path('small')).whole.length, 80);
  assert.equal(readMany(volume.path('late')).whole.length, 1);
  assert.ok(freeBytes(volume.mountPoint) > 4 * MIB, `${freeBytes(volume.mountPoint)} bytes are free`);
});

test('room that only a disk that is away can give back is told of, and comes with it', async (t) => {
  const volume = await onDisks(t, '16m', '16m', '16m');
  assert.throws(() => writeMany(volume.path('small'), 'small', 1000, 50_000), { code: 'ENOSPC' });
  await volume.ok('sync');
  const plugIn = volume.unplug(2);
  thinOut(volume.path('small'));
  for (const command of ['sync', 'status']) {
    const { status, stdout, stderr } = await volume.run(command);
    assert.equal(status, 3);
    assert.match((stdout + stderr).replace(/\s+/g, ' '), /1\d MiB of deleted files .* when all stores are there/);
  }
  plugIn();
  await volume.ok('sync');
  assert.ok(freeBytes(volume.mountPoint) > 8 * MIB, `${freeBytes(volume.mountPoint)} bytes are free`);
});

test('small files that are each synced while a disk is away take little room', async (t) => {
  const volume = await onDisks(t, '24m', '24m', '24m');
  volume.unplug(2);
  for (let index = 0; index < 150; index++) {
    writeMany(volume.path('files'), `file-${index}`, 1);
    const daemon = await connectToDaemon(volume.home);
    assert.equal((await daemon.call('sync', null, {})).outcome, 'degraded');
    daemon.hangUp();
  }
  assert.ok(unitPaths(volume.stores[0]).length < 30, `${unitPaths(volume.stores[0]).length} objects`);
  assert.equal(readMany(volume.path('files')).whole.length, 150);
});

for (const away of [[], [2]]) {
  test(`small files that are each fsynced to the pool do not fill it, with ${away.length} disks away`, async (t) => {
    const volume = await onDisks(t, '16m', '16m', '16m');
    await volume.unmount();
    volume.unplug(...away);
    await volume.mount('--fsync', 'pool');
    for (let index = 0; index < 120; index++)
      writeFileSync(volume.path(`file-${index}`), randomBytes(1000), { flush: true });
    assert.ok(freeBytes(volume.mountPoint) > 0);
  });
}

test('all that df offers on uneven disks is stored whole, and reading does not show in df', async (t) => {
  const volume = await onDisks(t, '24m', '24m', '24m', '96m', '192m');
  writeMany(volume.path('files'), 'first', 70, MIB);
  await volume.ok('sync');
  // The room of deleted heads shows at the next probe, which comes within 3.5 s.
  await sleep(5000);
  const offered = freeBytes(volume.mountPoint);
  assert.ok(offered > 30 * MIB, `${offered} bytes are offered`);
  let least = offered;
  const moving = volume.start('rekey', 'files');
  while (moving.child.exitCode === null)
    least = Math.min(least, await sleep(20).then(() => freeBytes(volume.mountPoint)));
  expectStatus(await moving.done);
  assert.ok(least > 0.8 * offered, `df fell from ${offered} to ${least}`);
  writeMany(volume.path('files'), 'second', Math.floor(offered / MIB), MIB);
  await volume.ok('sync');
  assert.equal((await volume.json('status')).degradedStripes, 0);
});

test('df offers no more than a disk that is away can take its part of', async (t) => {
  const volume = await onDisks(t, '16m', '64m', '64m');
  writeMany(volume.path('files'), 'file', 1);
  await volume.ok('sync');
  volume.unplug(0);
  expectStatus(await volume.run('status'), 3);
  await sleep(1500);
  const offered = freeBytes(volume.mountPoint);
  assert.ok(offered > 0 && offered < 2 * 16 * MIB, `${offered} bytes are offered`);
});

test('a home that was never mounted can delete when its disk is full', async (t) => {
  const volume = prepareVolume(t, { stores: 3 });
  await mountSmallDisk(volume.home, '24m');
  await volume.init();
  await volume.ok('snapshot', 'create', 'old');
  await shell('cat /dev/zero >"$1" 2>/dev/null || :', join(volume.home, 'filler'));
  await volume.ok('snapshot', 'delete', 'old');
  await volume.ok('sync');
});

test('a snapshot of many files is deleted on a full home, and is not restored there', async (t) => {
  const volume = prepareVolume(t, { stores: 3 });
  await mountSmallDisk(volume.home, '64m');
  await volume.init();
  await volume.mount();
  // Rows that take more than the home's ballast.
  mkdirSync(volume.path('tree'));
  for (let index = 0; index < 10_000; index++) writeFileSync(volume.path('tree', randomBytes(120).toString('hex')), '');
  await volume.ok('snapshot', 'create', 'old');
  await shell('rm -r "$1"', volume.path('tree'));
  writeMany(volume.path('files'), 'file', 2);
  await volume.unmount();
  await volume.mount();
  await shell('cat /dev/zero >"$1" 2>/dev/null || :', join(volume.home, 'filler'));
  const { status, stderr } = await volume.run('snapshot', 'restore', 'old');
  assert.equal(status, 1);
  assert.match(stderr, /is full/);
  await volume.ok('snapshot', 'delete', 'old');
  rmSync(volume.path('files', 'file-0'));
  await volume.unmount();
  await volume.mount();
  await volume.ok('sync');
  assert.deepEqual(readMany(volume.path('files')).whole, ['file-1']);
});

test('small files that uneven disks accept are stored whole, with their rows', async (t) => {
  const volume = await onDisks(t, '12m', '12m', '24m', '48m', '96m');
  const offered = freeBytes(volume.mountPoint);
  assert.throws(() => writeMany(volume.path('files'), 'file', 4000, 20_000), { code: 'ENOSPC' });
  await volume.ok('sync');
  assert.ok(readdirSync(volume.path('files')).length * 20_000 > 0.7 * offered);
});

test('a backup that was too large works again once its source has shrunk', async (t) => {
  const volume = await onDisks(t, '12m', '12m', '12m');
  await volume.unmount();
  const source = join(volume.root, 'source');
  writeMany(join(source, 'documents'), 'old', 5, 100_000);
  await volume.ok('backup', source);
  writeMany(join(source, 'videos'), 'video', 30, MIB);
  assert.match(expectStatus(await volume.run('backup', source), 1).stderr, /is full.*exclude/s);
  rmSync(join(source, 'videos'), { recursive: true });
  writeMany(join(source, 'documents'), 'new', 1, 2 * MIB);
  const { unchanged, new: added, changed } = await volume.json('backup', source);
  assert.deepEqual([unchanged, added, changed], [5, 1, 0]);
  assert.equal((await volume.ok('ls', '/source')).stdout.trim(), 'documents');
  await volume.ok('status');
});
