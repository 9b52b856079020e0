import assert from 'node:assert/strict';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { makeVolume, mountVolume } from '../support/cli-volume.js';
import { expectRefusal, expectStatus, runCli, shell } from '../support/run-cli.js';
import { assertSameTree, makeSampleTree } from '../support/sample-tree.js';
import { unitsOfFile } from '../support/stored-units.js';

const EXTRAS = `cd "$1"
  printf x > $'not \\xff utf-8'; : > empty; mkfifo fifo; ln -s /nowhere dangling; ln fifo 'fifo again'
  truncate -s 1G sparse; printf middle | dd of=sparse bs=1 seek=500000000 conv=notrunc status=none
  mkdir guarded; printf y > guarded/plain; setfacl -m u:1234:rx -m d:u:1234:r guarded; setfacl -m g:77:rw empty
  setfattr -n user.colour -v 0x00ff large; setfattr -n user.nothing guarded
  printf z > readonly; setfattr -n user.a -v b readonly; chmod 444 readonly; printf s > setuid
  if [ "$(id -u)" = 0 ]; then chown -h 12:34 dangling setuid; mknod device c 1 3 2>/dev/null || true; fi
  chmod 4755 setuid; touch -h -d '1960-01-02 03:04:05.123456789' dangling; touch -d '2200-01-01 00:00:00.999999999' empty`;
const DESCRIPTION = `cd "$1"; export LC_ALL=C
  find . -type d -printf '%p %m %U:%G %T@\\n' -o -printf '%p %y %m %n %U:%G %T@ %s %l\\n' | sort | cat -v
  find . -print0 | sort -z | xargs -0 getfattr -h -d -m - -e hex | cat -v
  find . -type f -size -100M -print0 | sort -z | xargs -0 sha256sum | cat -v
  find . -type c -exec stat -c %t:%T {} +
  dd if=sparse bs=1 skip=499999998 count=10 status=none | cat -v; [ "$(stat -c %b sparse)" -lt 1000 ]`;

test('import and export keep every attribute, mounted or not, and from a snapshot', async (t) => {
  const volume = await makeVolume(t);
  const tree = makeSampleTree(volume.root);
  await shell(EXTRAS, tree);
  const expected = await shell(DESCRIPTION, tree);
  assert.deepEqual((await volume.json('import', 'tree', '/deep/copy')).warnings, []);
  await volume.ok('export', '/deep/copy', 'out');
  assert.equal(await shell(DESCRIPTION, join(volume.root, 'out')), expected);

  await volume.mount();
  assert.equal(await shell(DESCRIPTION, volume.path('deep/copy')), expected);
  await volume.ok('snapshot', 'create', 'before');
  // The kernel has now cached one name as absent and the other as it is.
  assert.ok(!existsSync(volume.path('deep/copy/new')));
  mkdirSync(join(volume.root, 'more'));
  for (const name of ['new', 'readonly']) writeFileSync(join(volume.root, 'more', name), `fresh ${name}`);
  const refused = expectStatus(await volume.run('import', 'more', volume.path('deep/copy')), 1);
  assert.match(refused.stderr, /more\/readonly was left out: .*--overwrite/);
  assert.equal(await shell('cat "$1/new" "$1/readonly"', volume.path('deep/copy')), 'fresh newz');
  await volume.ok('import', '--overwrite', 'more/readonly', 'deep/copy');
  assert.equal(await shell('cat "$1/readonly"', volume.path('deep/copy')), 'fresh readonly');
  await volume.ok('export', volume.path('.snapshots/before/deep/copy'), 'old');
  assert.equal(await shell(DESCRIPTION, join(volume.root, 'old')), expected);

  const refusals = [
    [['export', '/deep', volume.path('x')], 2, /inside the mounted volume/],
    [['import', volume.path('deep'), '/x'], 2, /inside the mounted volume/],
    [['import', volume.home, '/x'], 2, /own home or store/],
    [['import', 'more', '.snapshots/before'], 1, /read-only/],
    [['import', 'absent', '/x'], 1, /no such file/],
    [['export', '/deep', 'out'], 1, /exists already/],
    [['export', '/absent', 'x'], 1, /no \/absent in the volume/],
  ];
  await Promise.all(refusals.map(async ([args, ...rest]) => expectRefusal(await volume.run(...args), ...rest)));
  for (const name of ['tree', 'out', 'old']) rmSync(join(volume.root, name), { recursive: true });
  assert.match(
    (await volume.ok('import', '.', '/all')).stderr,
    /own mount point, home or store was left out: .* and 6 more/,
  );
});

test('a new destination that ends in a slash is a folder', async (t) => {
  const volume = await makeVolume(t);
  const content = readFileSync(volume.passphraseFile);
  assert.equal((await volume.json('import', 'passphrase', '/new/')).destination, '/new/passphrase');
  expectRefusal(await volume.run('import', '--overwrite', 'passphrase', '/new/passphrase/'), 1, /is no folder/);
  await volume.ok('export', '/new/passphrase', 'file/');
  assert.equal((await volume.json('import', 'file/', '/tree/')).destination, '/tree');
  await volume.ok('export', '/tree/', 'tree/');
  for (const name of ['file', 'tree']) assert.deepEqual(readFileSync(join(volume.root, name, 'passphrase')), content);
  expectRefusal(await volume.run('export', '/new/passphrase', 'passphrase/'), 1, /not a directory/);
});

test('a damaged file is named and left out, and the rest is exported', async (t) => {
  const volume = await makeVolume(t);
  const tree = makeSampleTree(volume.root);
  mkdirSync(join(tree, '.snapshots', 'of another kind'), { recursive: true });
  assert.match(expectStatus(await volume.run('import', tree, '/'), 1).stderr, /\.snapshots was left out/);
  for (const unit of (await unitsOfFile(volume, 'large'))[2].slice(0, 3)) writeFileSync(unit, 'ruined');
  const { stdout, stderr } = expectStatus(await volume.run('export', '/', 'out', '--json'), 4);
  assert.deepEqual(JSON.parse(stdout).damaged, ['/hard link', '/large']);
  assert.match(stderr, /\/large is damaged/);
  assert.deepEqual(readdirSync(join(volume.root, 'out')).sort(), ['d\u00e9j\u00e0 vu', 'symlink']);
  await assertSameTree(join(volume.root, 'out', 'd\u00e9j\u00e0 vu'), join(tree, 'd\u00e9j\u00e0 vu'));
  const refused = expectStatus(await volume.run('share', '/'), 4);
  assert.match(refused.stderr, /hard link cannot be read, so nothing was shared/);
  assert.equal(refused.stdout, '');
});

test('a share is fetched with no home from any k stores, until it is ended', async (t) => {
  const volume = await mountVolume(t);
  const tree = makeSampleTree(volume.root);
  await volume.ok('import', tree, '/tree');
  const { stdout: capability } = await volume.ok('share', volume.path('tree'));
  assert.match(capability, /^scarfs-share-1\.[\w-]+\n$/);
  rmSync(volume.path('tree'), { recursive: true });
  assert.deepEqual(readdirSync(volume.path('.snapshots')), []);
  const [share, ...others] = (await volume.json('share', '--list')).shares;
  assert.deepEqual([share.path, others], ['/tree', []]);
  assert.equal((await volume.ok('share', '--show', share.id)).stdout, capability);
  await volume.unmount();

  const env = { SCARFS_HOME: join(volume.root, 'no home') };
  const fetch = (args, input) => runCli(['fetch', ...args], { cwd: volume.root, env, input });
  expectStatus(await fetch([capability.trim(), 'first']));
  await assertSameTree(join(volume.root, 'first'), tree);
  const moved = [4, 0, 3].map((index) => [volume.stores[index], join(volume.root, `moved ${index}`)]);
  for (const [from, to] of moved) renameSync(from, to);
  expectRefusal(await fetch(['-', 'none'], capability), 4, /needs 3 stores/);
  assert.ok(!existsSync(join(volume.root, 'none')));
  expectStatus(await fetch(['-', 'second', '--store', ...moved.map(([, to]) => to)], capability));
  await assertSameTree(join(volume.root, 'second'), tree);
  for (const [from, to] of moved) renameSync(to, from);
  expectRefusal(await fetch([capability.slice(0, -3), 'none']), 2, /mistake/);

  writeFileSync(join(volume.root, 'tree.cap'), capability);
  await volume.ok('unshare', 'tree.cap');
  expectRefusal(await fetch(['tree.cap', 'none']), 1, /no such share/);
  assert.equal(readFileSync(join(volume.root, 'first', 'large')).length, 4_000_001);
  assert.ok(!existsSync(env.SCARFS_HOME));
});
