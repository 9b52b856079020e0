import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { renameSync, rmSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';
import { mountVolume } from '../support/cli-volume.js';
import { eventually, expectRefusal, expectStatus } from '../support/run-cli.js';
import { assertSameTree, copyTree, makeSampleTree } from '../support/sample-tree.js';
import { unitPaths, unitsOfFile } from '../support/stored-units.js';

async function assertRecoverable(volume, tree, stores) {
  await volume.unmount();
  for (const folder of [volume.home, ...volume.stores.filter((store) => !stores.includes(store))]) {
    rmSync(folder, { recursive: true, force: true });
  }
  await volume.ok('recover', ...stores);
  await volume.mount('--read-only');
  await assertSameTree(volume.path('tree'), tree);
}

test('a store is drained before it goes, and not if redundancy would be lost', async (t) => {
  const volume = await mountVolume(t);
  const tree = makeSampleTree(volume.root);
  await copyTree(tree, volume.path('tree'));
  const [leaving, b, c] = volume.stores;
  const refused = await volume.run('store', 'remove', leaving);
  assert.notEqual(refused.status, 0);
  assert.match(refused.stderr, /add/i);
  assert.notEqual((await volume.run('store', 'add', b)).status, 0);
  expectRefusal(await volume.run('store', 'remove', 'elsewhere'), 2, /no store of this volume/);
  const added = await volume.json(
    'store',
    'add',
    'sixth',
    '--weight',
    '2.5',
    '--domain',
    'attic',
    '--budget',
    '1 GiB/day',
  );
  assert.deepEqual([added.weight, added.domain, added.budgetBytesPerDay], [2.5, 'attic', 2 ** 30]);
  await volume.ok('store', 'remove', 'st\u00f6re 0/');
  assert.deepEqual(unitPaths(leaving), []);
  assert.equal((await volume.json('store', 'list')).length, 5);
  await assertRecoverable(volume, tree, [added.address, b, c]);
});

test('store set follows a store to a new path, but not to another store', async (t) => {
  const volume = await mountVolume(t);
  const { id } = (await volume.json('store', 'list')).find(({ address }) => address === volume.stores[0]);
  renameSync(volume.stores[0], join(volume.root, 'moved'));
  expectStatus(await volume.run('status'), 3);
  assert.notEqual((await volume.run('store', 'set', id, '--path', volume.stores[1])).status, 0);
  await volume.ok('store', 'set', id.slice(0, 8), '--path', 'moved', '--bandwidth', '50M', '--weight', '3');
  await volume.unmount();
  const store = await volume.json('store', 'set', 'moved', '--bandwidth', 'none');
  assert.deepEqual([store.id, store.state, store.weight, store.bandwidthBytesPerS], [id, 'online', 3, null]);
  assert.match((await volume.ok('status')).stdout, /^Safe: .*2 stores can be lost/);
});

test('k and n change on a live volume, and the work resumes after Ctrl-C and kill -9', async (t) => {
  const volume = await mountVolume(t, { init: ['--unit-size', '32K'] });
  const tree = makeSampleTree(volume.root);
  await writeFile(join(tree, 'huge'), randomBytes(48_000_000));
  await copyTree(tree, volume.path('tree'));
  await volume.ok('sync');
  expectRefusal(await volume.run('store', 'set', '-n', '6'), 2, /6/);
  const sixth = join(volume.root, 'sixth');
  await volume.ok('store', 'add', sixth, '--bandwidth', '4M');
  volume.stores.push(sixth);
  await volume.ok('sync');
  const beforeRecoding = unitPaths(sixth).length;
  const recoding = volume.start('store', 'set', '-k', '2', '-n', '6');
  await eventually('recoding is under way', () => unitPaths(sixth).length > beforeRecoding + 30);
  recoding.child.kill('SIGINT');
  assert.match(expectStatus(await recoding.done, 130).stderr, /Interrupted/);
  await volume.kill();
  await volume.mount();
  await volume.ok('store', 'set', sixth, '--bandwidth', 'none');
  await volume.ok('store', 'set', '-k', '2', '-n', '6');
  assert.ok((await unitsOfFile(volume, 'tree/huge')).every((units) => units.length === 6));
  assert.equal((await volume.json('status')).redundancyLeft, 4);
  await assertRecoverable(volume, tree, [sixth, volume.stores[2]]);
});
