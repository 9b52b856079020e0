import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { appendFileSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';
import { mountVolume } from '../support/cli-volume.js';
import { expectStatus, shell } from '../support/run-cli.js';
import { assertSameTree, copyTree, makeSampleTree } from '../support/sample-tree.js';

test('after a week of rsync, pruning, and the loss of the home and two stores, the oldest kept day is exact', async (t) => {
  const volume = await mountVolume(t);
  const tree = makeSampleTree(volume.root);
  const folder = join(tree, 'd\u00e9j\u00e0 vu');
  for (let day = 1; day <= 7; day++) {
    appendFileSync(join(tree, 'large'), randomBytes(100_000));
    writeFileSync(join(tree, `new on day ${day}`), randomBytes(300_000 * day));
    rmSync(join(folder, `small ${day + 10}`));
    renameSync(join(folder, `small ${day + 20}`), join(tree, `moved ${day}`));
    await copyTree(tree, `${tree} of day ${day}`);
    await shell('rsync -aH --delete --modify-window=-1 "$1/" "$2/"', tree, volume.mountPoint);
    await volume.ok('snapshot', 'create', `day-${day}`, '--time', `2026-03-0${day} 22:00`);
  }
  const names = async () => (await volume.json('snapshot', 'list')).map(({ name }) => name);
  const plan = await volume.json('snapshot', 'prune', '--keep-daily', '4', '--dry-run');
  assert.deepEqual(plan.deleted, ['day-1', 'day-2', 'day-3']);
  assert.equal((await names()).length, 7);
  await volume.ok('snapshot', 'delete', '--keep-daily', '4');
  await volume.ok('rekey', '--all');
  await volume.unmount();

  for (const lost of [volume.home, ...volume.stores.slice(0, 2)]) rmSync(lost, { recursive: true });
  await volume.ok('recover', ...volume.stores.slice(2));
  assert.deepEqual(await names(), ['day-4', 'day-5', 'day-6', 'day-7']);
  await volume.mount();
  assert.ok(!readdirSync(volume.mountPoint).includes('.snapshots'));
  await assertSameTree(volume.mountPoint, tree);
  await assertSameTree(volume.path('.snapshots/day-4'), `${tree} of day 4`);
  await assert.rejects(writeFile(volume.path('.snapshots/day-4/large'), 'x'), { code: 'EROFS' });
  expectStatus(await volume.run('snapshot', 'restore', 'day-1'), 1);
  await volume.ok('snapshot', 'restore', 'day-4');
  await assertSameTree(volume.mountPoint, `${tree} of day 4`);
});
