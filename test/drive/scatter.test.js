import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { copyFileSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { test } from 'node:test';
import { mountVolume } from '../support/cli-volume.js';
import { expectStatus, shell } from '../support/run-cli.js';
import { assertSameTree, copyTree, makeSampleTree } from '../support/sample-tree.js';
import { digestOf, filesUnder, unitPaths, unitsOfFile } from '../support/stored-units.js';

const UNIT_BYTES = 256 * 1024;

function flipByte(path) {
  const bytes = readFileSync(path);
  bytes[bytes.length >> 1] ^= 1;
  writeFileSync(path, bytes);
}

test('a tree reads back with any two of five stores gone, and not with three', async (t) => {
  const volume = await mountVolume(t);
  const tree = makeSampleTree(volume.root);
  await copyTree(tree, volume.path('tree'));
  await volume.unmount();
  for (let first = 0; first < 5; first++) {
    for (let second = first + 1; second < 5; second++) {
      const plugIn = volume.unplug(first, second);
      await volume.mount('--read-only');
      await assertSameTree(volume.path('tree'), tree);
      await volume.kill('SIGTERM');
      plugIn();
    }
  }
  volume.unplug(0, 2);
  assert.match(expectStatus(await volume.run('status'), 3).stdout, /^Degraded: .*no more store may be lost/);
  volume.unplug(4);
  assert.match(expectStatus(await volume.run('status'), 4).stdout, /^Not safe: .*needs 3/);
  const refused = await volume.run('mount', volume.mountPoint);
  assert.notEqual(refused.status, 0);
  assert.match(refused.stderr, /\b3\b.*needed|needs? .*\b3\b/);
  assert.equal(volume.isMounted(), false);
});

test('flipped, truncated and swapped units count as missing', async (t) => {
  const volume = await mountVolume(t, { mount: ['--rekey', 'off'] });
  const bytes = randomBytes(3_000_000);
  await writeFile(volume.path('file'), bytes);
  await writeFile(volume.path('other\x1b[2J'), randomBytes(bytes.length));
  await volume.unmount();
  const [first, second, third] = await unitsOfFile(volume, 'file');
  flipByte(first[0]);
  truncateSync(first[1], 1000);
  const saved = readFileSync(second[0]);
  copyFileSync(second[1], second[0]);
  writeFileSync(second[1], saved);
  copyFileSync(first[2], third[2]);
  const report = await volume.json('scrub');
  assert.deepEqual([report.health, report.badUnits, report.lost], ['degraded', 5, []]);
  assert.equal(report.stripes, report.units / 5);
  assert.match(report.atRisk.join(), /^\/?file$/);

  for (const unit of (await unitsOfFile(volume, 'other\x1b[2J'))[0].slice(0, 3)) flipByte(unit);
  await volume.mount();
  assert.ok((await readFile(volume.path('file'))).equals(bytes));
  await assert.rejects(readFile(volume.path('other\x1b[2J')), { code: 'EIO' });
  const { stdout } = expectStatus(await volume.run('scrub', '--repair'), 4);
  assert.match(stdout, /^lost: \/?other\\x1b\[2J$/m);
  await shell('rm "$1"/other*', volume.mountPoint);
  await volume.ok('sync');
  await volume.ok('scrub');
  volume.unplug(0);
  await writeFile(volume.path('meanwhile'), 'short of one unit');
  expectStatus(await volume.run('sync'), 3);
  const absent = expectStatus(await volume.run('scrub'), 3).stdout;
  assert.match(absent, /^Degraded: .*Bring back.*\n.* 1 missing or damaged/);
  assert.doesNotMatch(absent, /--repair/);
});

test('stores see only distinct objects of one size, small files are packed, and deleting gives space back', async (t) => {
  const volume = await mountVolume(t);
  const secrets = ['a-telling-name', 'some telling content'];
  await mkdir(volume.path('many'));
  for (let index = 0; index < 10_000; index++) {
    writeFileSync(
      volume.path('many', `${secrets[0]}-${index}`),
      Buffer.concat([Buffer.from(secrets[1]), randomBytes(1024)], 1024),
    );
  }
  await volume.ok('sync');
  const ofFiles = new Set((await unitsOfFile(volume, 'many')).flat()).size;
  assert.ok(ofFiles * UNIT_BYTES <= 1.25 * (5 / 3) * 10_240_000, `the files take ${ofFiles} units`);
  // Each store also has its pins, a whole replica of 10,000 files with its deltas, and ballast for another.
  const others = unitPaths(...volume.stores).length - ofFiles;
  assert.ok(others * UNIT_BYTES <= 5 * 14 * 2 ** 20, `${others} units hold no file`);

  await writeFile(volume.path('zeros'), Buffer.alloc(5_000_000));
  await writeFile(volume.path('journalled'), secrets.join(), { flush: true });
  const assertNothingShows = (folders) => {
    for (const path of filesUnder(...folders)) {
      const bytes = readFileSync(path);
      for (const secret of [...secrets, 'horse']) assert.ok(!bytes.includes(secret) && !path.includes(secret), path);
    }
  };
  assertNothingShows([volume.home]);
  await volume.unmount();
  assertNothingShows([volume.home, ...volume.stores]);
  const units = unitPaths(...volume.stores);
  assert.deepEqual([...new Set(units.map((path) => statSync(path).size))], [UNIT_BYTES]);
  assert.equal(new Set(units.map(digestOf)).size, units.length);

  await volume.mount();
  await shell('rm -r "$1"/*', volume.mountPoint);
  await volume.ok('sync');
  // Only pins: the head and two anchors, and their twins.
  const left = unitPaths(...volume.stores).length;
  assert.ok(left <= 6 * 5, `${left} of ${units.length} units are left`);
});
