/** A disk that is away may be dead, so what only it holds must not push out what can be read. */
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { makeVolume } from '../support/cli-volume.js';
import { plant } from '../support/open-drive.js';
import { expectStatus } from '../support/run-cli.js';
import { volumeTest } from '../support/virtual-volume.js';

/** The first version of tree/file is on both disks. The second is on the first disk, which is gone. */
async function strandedVolume(t) {
  const volume = await makeVolume(t, { stores: 2 });
  const [first, second] = volume.stores;
  const versions = [randomBytes(50_000), randomBytes(60_000)];
  plant(volume.root, { 'tree/file': versions[0], 'other/file': 'other' });
  await volume.ok('backup', 'tree', '--name', 'both');
  renameSync(second, `${second}.away`);
  writeFileSync(join(volume.root, 'tree/file'), versions[1]);
  expectStatus(await volume.run('backup', 'tree', '--name', 'one'), 3);
  renameSync(first, `${first}.dead`);
  renameSync(`${second}.away`, second);
  return { volume, versions };
}

async function recovered(volume, path) {
  const heir = volume.elsewhere('heir');
  await heir.ok('recover', volume.stores[1]);
  await heir.ok('export', path, join(volume.root, 'restored'));
  return readFileSync(join(volume.root, 'restored'));
}

test('a backup stores again a file whose only disk is away', async (t) => {
  const { volume, versions } = await strandedVolume(t);
  assert.match(expectStatus(await volume.run('backup', 'tree', '--keep-last', '1'), 3).stdout, /Pruned 2/);
  assert.deepEqual(await recovered(volume, 'tree/file'), versions[1]);
});

test('a backup prunes nothing while a file is out of reach', async (t) => {
  const { volume, versions } = await strandedVolume(t);
  const { stderr } = expectStatus(await volume.run('backup', 'other', '--keep-last', '1'), 3);
  assert.match(stderr, /Nothing was pruned.*out of reach/);
  assert.deepEqual(await recovered(volume, '.snapshots/both/tree/file'), versions[0]);
});

volumeTest("nor are a mount's own snapshots pruned then", { stores: 2 }, async (volume) => {
  const [first, second] = volume.stores;
  const snapshot = async (name) => {
    await volume.drive.status();
    await volume.write(name, 5000);
    await volume.drive.snapshotIfChanged({ last: 1 });
    return volume.drive.listSnapshots().length;
  };
  second.fault = 'unplugged';
  assert.deepEqual([await snapshot('one'), await snapshot('two')], [1, 1]);
  [first.fault, second.fault] = ['unplugged', null];
  assert.equal(await snapshot('three'), 2);
  first.fault = null;
  assert.equal(await snapshot('four'), 1);
});
