/** Verdicts are earned. */
import assert from 'node:assert/strict';
import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { mountVolume, prepareVolume } from '../support/cli-volume.js';
import { flipBit, writeMany } from '../support/many-files.js';
import { expectStatus, shell } from '../support/run-cli.js';
import { AS_ROOT, mountSmallDisk } from '../support/small-disk.js';
import { unitPaths, unitsOfFile } from '../support/stored-units.js';

async function closedVolume(t, options) {
  const volume = await mountVolume(t, options);
  writeMany(volume.path('files'), 'file', 1200, 2000);
  await volume.unmount();
  return volume;
}

test('with every record gone from the stores, status says so and the next writer puts them back', async (t) => {
  const volume = await closedVolume(t);
  const ofFiles = new Set((await unitsOfFile(volume, 'files')).flat());
  for (const unit of unitPaths(...volume.stores)) if (!ofFiles.has(unit)) rmSync(unit);
  expectStatus(await volume.run('status'), 3);
  await volume.ok('snapshot', 'create', 'any');
  await volume.ok('status');
  const second = volume.elsewhere('second');
  await second.ok('recover', ...volume.stores.slice(2));
  await second.ok('scrub');
});

test('status remembers what a scrub found until it is mended, and an unplugged disk loses nothing', async (t) => {
  const volume = await closedVolume(t, { stores: 3 });
  const [[unit]] = await unitsOfFile(volume, 'files/file-0');
  flipBit(unit, 100);
  for (const command of ['scrub', 'status']) expectStatus(await volume.run(command), 3);
  const bringBack = volume.unplug(volume.stores.findIndex((store) => !unit.startsWith(store)));
  const { health, lost, outOfReach } = await volume.json('scrub');
  assert.deepEqual([health, lost, outOfReach.includes('files/file-0')], ['unreadable', [], true]);
  bringBack();
  await volume.ok('scrub', '--repair');
  await volume.ok('status');
});

test('a second home that the writer has left behind calls nothing lost', async (t) => {
  const volume = await closedVolume(t, { stores: 3 });
  const second = volume.elsewhere('second');
  await second.ok('recover', ...volume.stores);
  await second.mount('--read-only');
  await volume.ok('rekey', '--all');
  await second.ok('scrub');
  await volume.ok('rekey', '--master');
  await volume.ok('rekey', '--all');
  const { stdout, stderr } = expectStatus(await second.run('scrub'), 3);
  assert.match(stdout, /^Not checked: this home has an older view/);
  assert.match(stdout + stderr, /changed the master key\. Unmount and mount again/);
  const { lost, outdated } = await second.json('status');
  assert.deepEqual([lost, outdated], [[], true]);
});

test('a store that refuses deletes is shown so until one succeeds', async (t) => {
  const volume = prepareVolume(t, { stores: 3 });
  await mountSmallDisk(volume.stores[0], '64m');
  volume.stores[0] = join(volume.stores[0], 'pool');
  await volume.init();
  await volume.mount();
  writeMany(volume.path('files'), 'file', 3, 600_000);
  await volume.ok('sync');
  // A folder that may only be added to.
  await shell(`${AS_ROOT}chattr +a "$1"`, volume.stores[0]);
  rmSync(volume.path('files'), { recursive: true });
  await volume.unmount(3);
  assert.match(expectStatus(await volume.run('status'), 3).stdout, /read-only.*re 0\/pool.*may not be written/s);
  await shell(`${AS_ROOT}chattr -a "$1"`, volume.stores[0]);
  await volume.ok('sync');
  await volume.ok('status');
});

for (const command of [['purge'], ['rekey', '--all']])
  test(`a right that has been given back counts at once for ${command[0]}`, async (t) => {
    const volume = prepareVolume(t, { stores: 3 });
    await mountSmallDisk(volume.stores[0], '64m');
    volume.stores[0] = join(volume.stores[0], 'pool');
    await volume.init();
    await shell(`${AS_ROOT}chattr +a "$1"`, volume.stores[0]);
    writeMany(join(volume.root, 'files'), 'file', 1);
    await volume.run('import', 'files', '/files');
    expectStatus(await volume.run('purge'), 1);
    await shell(`${AS_ROOT}chattr -a "$1"`, volume.stores[0]);
    await volume.ok(...command);
  });

test('a store that is away and lacks nothing fails a sync, and no unmount', async (t) => {
  const volume = await mountVolume(t);
  writeMany(volume.path('files'), 'file', 3);
  await volume.unmount();
  volume.unplug(0, 1);
  await volume.mount();
  expectStatus(await volume.run('sync'), 3);
  await volume.unmount(0);
});

test('one bad unit that a sample has found is no reason for doubt', async (t) => {
  const volume = await mountVolume(t, { stores: 3 });
  writeMany(volume.path('files'), 'file', 3, 600_000);
  await volume.ok('sync');
  const [{ units }] = (await volume.json('locate', '/files')).stripes;
  await volume.unmount();
  flipBit(join(units[0].store, units[0].name), 999);
  for (let run = 0; run < 2; run++) await volume.run('scrub', '--sample', '50%');
  assert.match(expectStatus(await volume.run('status'), 3).stdout, /^Degraded/);
});

test('files on a disk that is away are not lost, though its removal has begun', async (t) => {
  const volume = await mountVolume(t, { stores: 2 });
  const bringB = volume.unplug(1);
  writeMany(volume.path('files'), 'file', 1);
  await volume.unmount(3);
  const bringA = volume.unplug(0);
  bringB();
  await volume.run('store', 'add', join(volume.root, 'third'));
  expectStatus(await volume.run('store', 'remove', volume.stores[0]), 4);
  assert.deepEqual((await volume.json('status')).lost, []);
  const { lost, outOfReach } = await volume.json('scrub');
  assert.deepEqual([lost, outOfReach], [[], ['files/file-0']]);
  bringA();
  await volume.ok('sync');
});

test('a sync that reaches too few stores to read does not vouch for them', async (t) => {
  const volume = await closedVolume(t, { stores: 3 });
  volume.unplug(0, 1);
  assert.match(expectStatus(await volume.run('sync'), 3).stderr, /Nothing waits on this machine, but too few stores/);
});

test('what a scrub has found outlasts a kill just after it', async (t) => {
  const volume = await mountVolume(t, { stores: 3 });
  writeMany(volume.path('files'), 'file', 1, 600_000);
  await volume.ok('sync');
  const [{ units }] = (await volume.json('locate', '/files')).stripes;
  for (const { store, name } of units.slice(0, 2)) flipBit(join(store, name), 999);
  expectStatus(await volume.run('scrub'), 4);
  await volume.kill();
  expectStatus(await volume.run('status'), 4);
});

test('stores that have lost a record are not called safe until their units have been looked for', async (t) => {
  const volume = await closedVolume(t, { stores: 3 });
  const [{ units }] = (await volume.json('locate', '/files')).stripes;
  const ofFiles = new Set((await unitsOfFile(volume, 'files')).flat());
  const { store } = units[0];
  for (const unit of units.slice(0, 2)) rmSync(join(unit.store, unit.name));
  const folders = [volume.home, ...volume.stores];
  for (const folder of folders) cpSync(folder, `${folder}.before`, { recursive: true });
  let missed = 0;
  for (const record of unitPaths(store).filter((path) => !ofFiles.has(path))) {
    rmSync(record);
    if ((await volume.run('status')).status === 3) {
      missed++;
      expectStatus(await volume.run('sync'), 4);
    }
    for (const folder of folders) {
      rmSync(folder, { recursive: true });
      cpSync(`${folder}.before`, folder, { recursive: true });
    }
  }
  assert.ok(missed >= 4, `only ${missed} records were missed`);
});
