import assert from 'node:assert/strict';
import { mkdirSync, readdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { makeVolume, prepareVolume, QUICK_KDF } from '../support/cli-volume.js';
import { expectRefusal } from '../support/run-cli.js';
import { mountSmallDisk } from '../support/small-disk.js';

test("another tool's remote address is no folder, unless it exists or starts with ./", async (t) => {
  const { parseWholeAddress } = await import('../../dist/src/cli/input/store-arguments.js');
  const remote = ['gdrive:backup', 'gdrive:', 'my drive:a/b', 'me@nas:pool', 'me@nas', 'me@10.0.0.2/pool', 'nas::pool'];
  remote.push('[::1]:pool', 'sftp:me@nas:/pool', ':s3:bucket', '\\\\nas\\pool', '//no-such-nas/pool', 'D:\\pool');
  for (const address of remote) await assert.rejects(parseWholeAddress(address), /\.\//, address);
  await assert.rejects(parseWholeAddress('me:hunter2@nas'), ({ message }) => !message.includes('hunter2'));
  for (const path of ['./gdrive:backup', 'a/b:c', '/a:b', '//tmp/pool', 'disk@2026', 'pool.d/1']) {
    assert.equal(await parseWholeAddress(path), join(path.startsWith('/') ? '/' : process.cwd(), path));
  }

  const volume = prepareVolume(t);
  const before = readdirSync(volume.root);
  expectRefusal(await volume.run('init', 'a', 'gdrive:backup', 'me@nas:pool'), 2, /gdrive:backup looks like .*\.\//);
  assert.deepEqual(readdirSync(volume.root), before);
  for (const name of ['old:disk', 'nas:']) mkdirSync(join(volume.root, name));
  await volume.ok('init', ...QUICK_KDF, 'old:disk', './new:disk', 'nas:/pool');
  expectRefusal(await volume.run('store', 'add', 'b2:bucket'), 2, /b2:bucket looks like/);
});

test('a store inside another is refused by init and store add', async (t) => {
  const volume = prepareVolume(t, { env: { AWS_ACCESS_KEY_ID: 'id', AWS_SECRET_ACCESS_KEY: 'secret' } });
  symlinkSync('a', join(volume.root, 'link'));
  const before = readdirSync(volume.root);
  const bucket = (prefix) => `s3://bucket${prefix}?endpoint=http://127.0.0.1:1`;
  const pairs = [
    ['a', 'a/b'],
    ['a/b/c', 'a'],
    ['a', 'link/b'],
    ['a', 'table://a/t'],
    [bucket(''), bucket('/pool')],
  ];
  for (const pair of pairs) expectRefusal(await volume.run('init', ...pair), 2, /is inside the store/);
  assert.deepEqual(readdirSync(volume.root), before);

  await volume.ok('init', ...QUICK_KDF, 'a', 'ab', 'deep/c');
  for (const path of ['link/b', 'deep']) expectRefusal(await volume.run('store', 'add', path), 2, /inside the store/);
  const guest = await volume.elsewhere('other').ok('init', ...QUICK_KDF, 'a/guest');
  assert.match(guest.stderr, /warning: .*a\/guest is inside .*a, which is a store/);
  // The disk that replaces a dead one may be laid out otherwise.
  rmSync(join(volume.root, 'ab'), { recursive: true });
  await volume.ok('store', 'add', 'ab/pool');
});

test('init and the first line of status say when one disk holds too many stores', async (t) => {
  const firstLine = async (volume) => (await volume.ok('status')).stdout.split('\n')[0];
  const together = prepareVolume(t, { stores: 3 });
  assert.match((await together.ok('init', ...QUICK_KDF, ...together.stores)).stderr, /All 3 stores share a disk/);
  assert.match(await firstLine(together), /^Safe: .* All 3 stores share a disk/);
  assert.deepEqual((await together.json('status')).sharedDisks, [together.stores]);

  const volume = prepareVolume(t, { stores: (root) => ['a', 'b', 'disk/c'].map((name) => join(root, name)) });
  await mountSmallDisk(join(volume.root, 'disk'), '64m');
  await volume.init();
  assert.match(await firstLine(volume), /2 of 3 stores share a disk/);
  await volume.ok('store', 'set', '-k', '1');
  assert.doesNotMatch(await firstLine(volume), /disk/);

  assert.doesNotMatch(await firstLine(await makeVolume(t, { stores: 1 })), /disk/);
});

test('partitions, and volumes that lie on them, count as their disk', async (t) => {
  const { wholeDisk } = await import('../../dist/src/cli/places/disks.js');
  const { root } = prepareVolume(t);
  const files = ['sda/sda1/partition', 'sda/sda2/partition', 'sdb/size', 'dm-0/slaves/.', 'md0/slaves/.'];
  for (const file of files.map((name) => `${root}/${name}`)) {
    mkdirSync(dirname(file), { recursive: true });
    if (!file.endsWith('.')) writeFileSync(file, '1');
  }
  const links = { 'dm-0/slaves/sda2': 'sda/sda2', 'md0/slaves/sda1': 'sda/sda1', 'md0/slaves/sdb': 'sdb' };
  for (const [link, target] of Object.entries(links)) symlinkSync(join(root, target), join(root, link));
  const disks = await Promise.all(['sda/sda1', 'dm-0', 'sdb', 'md0'].map((name) => wholeDisk(join(root, name))));
  assert.deepEqual(
    disks,
    ['sda', 'sda', 'sdb', 'md0'].map((name) => join(root, name)),
  );
});

test('nested stores that may be in use already get a warning', async (t) => {
  const volume = await makeVolume(t, { stores: (root) => [join(root, 'a'), join(root, 'b')] });
  const nested = /warning: The store .*y1\/y is inside the store .*y1,/;
  assert.match((await volume.ok('put', 'name', 'passphrase', '--store', 'y1', 'y1/y', 'y2')).stderr, nested);
  assert.match((await volume.ok('get', 'name', 'out', '--store', 'y1', 'y1/y', 'y2')).stderr, nested);
  renameSync(join(volume.root, 'b'), join(volume.root, 'a/b'));
  assert.match((await volume.ok('store', 'set', './b', '--address', 'a/b')).stderr, /a\/b is inside the store/);

  const { nestedBuckets } = await import('../../dist/src/cli/places/nesting.js');
  const pool = ['s3://bucket/pool', 's3://bucket/pool2', 's3://other/pool', '/bucket'].map((address) => ({ address }));
  const near = (path) => nestedBuckets(`s3://${path}?endpoint=http://127.0.0.1:1`, pool);
  assert.deepEqual(near('bucket/pool/inner'), ['s3://bucket/pool']);
  assert.deepEqual(near('bucket'), ['s3://bucket/pool', 's3://bucket/pool2']);
  assert.deepEqual(near('bucket/pool3'), []);
});

test('a misread place is named, without its secrets', async (t) => {
  const volume = prepareVolume(t);
  expectRefusal(await volume.run('init', 'a', 'nas:/pool'), 2, /nas:\/pool looks like another tool's.*sshfs/);
  expectRefusal(await volume.run('init', 'sftp:me:hunter2@h:/x'), 2, / sftp:\.\.\.@h:\/x looks like another tool's/);
  expectRefusal(await volume.run('init', 'me:hunter2@nas'), 2, / me:\.\.\.@nas looks like/);
  assert.match((await volume.ok('init', ...QUICK_KDF, '~/pool')).stderr, /warning: ~\/pool .*folder named ~/);
  assert.doesNotMatch((await volume.ok('store', 'add', './~/other')).stderr, /named ~/);
});
