import assert from 'node:assert/strict';
import { appendFileSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { openDrive } from '../../dist/src/volume/drive.js';
import { makeVolume, PASSPHRASE } from '../support/cli-volume.js';
import { bytesFor } from '../support/many-files.js';
import { letTimesSettle, sourceAt } from '../support/open-drive.js';
import { assertSameTree, copyTree, makeSampleTree } from '../support/sample-tree.js';

const nightOf = (day) => new Date(2026, 2, day, 2);
const nameOf = (day) => `2026-03-${String(day).padStart(2, '0')}_020000`;

function work(tree, day) {
  const folder = join(tree, 'd\u00e9j\u00e0 vu');
  appendFileSync(join(tree, 'diary'), `day ${day}\n`);
  mkdirSync(join(tree, `project ${day}`));
  writeFileSync(join(tree, `project ${day}`, 'draft'), bytesFor(`draft ${day}`, 30_000 * day));
  if (day > 1) renameSync(join(tree, `project ${day - 1}`), join(tree, `done ${day - 1}`));
  if (day > 4) rmSync(join(tree, `done ${day - 4}`), { recursive: true });
  if (day % 2 === 0) rmSync(join(folder, `small ${day - 1}`));
  else renameSync(join(folder, `small ${day - 1}`), join(tree, `moved ${day}`));
  if (day % 10 === 0) appendFileSync(join(tree, 'large'), `day ${day}`);
}

test('after a month of nightly backups, and the loss of the home and two stores, the oldest kept day is exact', async (t) => {
  const volume = await makeVolume(t);
  const tree = makeSampleTree(volume.root);
  const byCommand = async (day) => {
    work(tree, day);
    return volume.json(
      'backup',
      'tree',
      '--time',
      nightOf(day).toISOString(),
      '--keep-daily',
      '7',
      '--keep-weekly',
      '4',
    );
  };
  assert.equal((await byCommand(1)).snapshot, nameOf(1));

  // Starting the command for each night would be most of this test's time.
  const drive = await openDrive({ home: volume.home, secret: { passphrase: PASSPHRASE }, background: false });
  try {
    for (let day = 2; day <= 28; day++) {
      work(tree, day);
      await letTimesSettle();
      const request = { sources: [sourceAt(tree)], createdMs: nightOf(day).getTime(), keep: { daily: 7, weekly: 4 } };
      const { sync, failed, bytesRead } = await drive.backup(request);
      assert.deepEqual([sync.outcome, failed], ['synced', []]);
      assert.equal(bytesRead > 4_000_000, day % 10 === 0, `the large file on day ${day}`);
      if (day === 15) await copyTree(tree, `${tree} of day 15`);
    }
  } finally {
    await drive.close();
  }
  await volume.mount();
  await byCommand(29);
  assert.deepEqual((await byCommand(30)).pruned, [nameOf(8), nameOf(23)]);
  await assertSameTree(volume.path('.snapshots/latest/tree'), tree);
  const [draft] = await volume.json('find', 'project 22/draft');
  assert.deepEqual([draft.path, draft.live, draft.snapshots], ['/tree/project 22/draft', false, [nameOf(22)]]);
  await volume.ok('export', `.snapshots/${draft.snapshots[0]}${draft.path}`, 'draft');
  assert.deepEqual(readFileSync(join(volume.root, 'draft')), bytesFor('draft 22', 660_000));
  await volume.unmount();

  for (const lost of [volume.home, ...volume.stores.slice(0, 2)]) rmSync(lost, { recursive: true });
  await volume.ok('recover', ...volume.stores.slice(2));
  const names = (await volume.json('snapshot', 'list')).map(({ name }) => name);
  assert.deepEqual(names, [15, 22, 24, 25, 26, 27, 28, 29, 30].map(nameOf));
  await volume.ok('export', `.snapshots/${names[0]}/tree`, 'restored');
  await assertSameTree(join(volume.root, 'restored'), `${tree} of day 15`);
  const { bytesRead, warnings } = await volume.json('backup', 'tree', '--take-over');
  assert.deepEqual([bytesRead, warnings], [0, []], 'a recovered home knows what is unchanged');
});
