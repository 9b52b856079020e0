import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { cpSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { open, readFile, truncate, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';
import { makeVolume, mountVolume, QUICK_KDF } from '../support/cli-volume.js';
import { expectRefusal, expectStatus, shell } from '../support/run-cli.js';
import { assertSameTree, copyTree, makeSampleTree } from '../support/sample-tree.js';
import { fingerprint, unitPaths } from '../support/stored-units.js';

async function volumeWithTree(t) {
  const volume = await mountVolume(t);
  const tree = makeSampleTree(volume.root);
  await copyTree(tree, volume.path('tree'));
  await volume.unmount();
  return { volume, tree };
}

/** Moves on from a state in such a way that nothing of it stays where it was. */
async function advance(volume) {
  await volume.mount();
  await writeFile(volume.path('newer'), 'the newer state');
  await volume.ok('rekey', '--all');
  await volume.unmount();
}

async function assertNewerState(volume, tree) {
  assert.equal(await readFile(volume.path('newer'), 'utf8'), 'the newer state');
  await assertSameTree(volume.path('tree'), tree);
}

function putBack(folder) {
  rmSync(folder, { recursive: true });
  renameSync(`${folder}.old`, folder);
}

test('recover takes stores at other paths and keeps owners, links and xattrs, but needs k of them', async (t) => {
  const { volume, tree } = await volumeWithTree(t);
  await volume.mount();
  await shell('setfattr -n user.note -v kept "$1"', volume.path('tree/large'));
  await volume.unmount();
  expectStatus(await volume.run('recover', ...volume.stores), 1);
  rmSync(volume.home, { recursive: true });
  volume.unplug(0, 1, 2, 3, 4);
  const moved = [4, 0, 2].map((index) => `${volume.stores[index]}.away`);
  const tooFew = await volume.run('recover', ...moved.slice(1));
  assert.notEqual(tooFew.status, 0);
  assert.match(tooFew.stderr, /\b3\b|more stores/);
  const { stdout, stderr } = await volume.ok('recover', ...moved, volume.stores[1], '--json');
  assert.equal(JSON.parse(stdout).missingStores.length, 2);
  assert.match(stderr, /warning: These stores of the volume could not be used: [^,]*re 1\. /);
  assert.match(stderr, /scarfs: Stores that were not given keep their addresses: [^,]*re 3\. /);
  await volume.mount();
  await assertSameTree(volume.path('tree'), tree);
  assert.equal(statSync(volume.path('tree/hard link')).ino, statSync(volume.path('tree/large')).ino);
  assert.equal(
    await shell('getfattr --absolute-names --only-values -n user.note "$1"', volume.path('tree/large')),
    'kept',
  );
});

test('recover names each store that is of no use, and why', async (t) => {
  const volume = await makeVolume(t);
  const [a, b, c] = volume.stores;
  await volume.elsewhere('other').ok('init', ...QUICK_KDF, '-k', '2', 'foreign', 'foreign too');
  cpSync(b, join(volume.root, 'copy'), { recursive: true });
  for (const unit of unitPaths(c)) rmSync(unit);
  const refused = await volume.elsewhere('second').run('recover', a, b, c, 'copy', 'foreign');
  expectRefusal(refused, 1, /needs 3 stores, and only 2 /);
  for (const reason of [/foreign: .* another volume/, /re 2: it gives no share/, /(copy|re 1): it is the same store/]) {
    assert.match(refused.stderr, reason);
  }
});

test('a second machine writes only with --take-over, and the first then deletes nothing', async (t) => {
  const { volume, tree } = await volumeWithTree(t);
  await volume.mount();
  const second = volume.elsewhere('second');
  await second.ok('recover', ...volume.stores);
  await second.ok('status');
  expectRefusal(await second.run('mount', second.mountPoint), 1, /--take-over/);
  expectRefusal(await second.run('snapshot', 'create', 'x'), 1, /--take-over/);
  await second.mount('--take-over');
  await writeFile(second.path('newer'), 'the newer state');
  await second.unmount();

  const units = unitPaths(...volume.stores);
  // It may have noticed by now. If not, it takes a change that it can never bring into the pool.
  const refusal = await truncate(volume.path('tree/large')).catch((error) => error.code);
  assert.ok(refusal === undefined || refusal === 'EROFS', refusal);
  const { stderr } = expectStatus(await volume.run('sync'), refusal ? 0 : 1);
  if (!refusal) assert.match(stderr, /will not reach the pool: another machine has taken .*--take-over/);
  assert.match(expectStatus(await volume.run('status'), 1).stdout, /^Taken over: .*--take-over/);
  await assert.rejects(writeFile(volume.path('late'), 'x'), { code: 'EROFS' });
  await volume.run('unmount', volume.mountPoint);
  const left = new Set(unitPaths(...volume.stores));
  assert.deepEqual(
    units.filter((unit) => !left.has(unit)),
    [],
  );
  await second.mount();
  await assertNewerState(second, tree);
  await second.ok('scrub');
});

test('a home restored from an old backup catches up', async (t) => {
  const { volume, tree } = await volumeWithTree(t);
  await copyTree(volume.home, `${volume.home}.old`);
  await advance(volume);
  putBack(volume.home);
  await volume.mount();
  await volume.ok('sync');
  await assertNewerState(volume, tree);
  await volume.ok('scrub');
});

test('a damaged key-list is rebuilt from the pool', async (t) => {
  const { volume, tree } = await volumeWithTree(t);
  const keyList = join(volume.home, 'key-list');
  for (const offset of [0, 8192]) {
    const file = await open(keyList, 'r+');
    await file.write(randomBytes((await file.stat()).size - offset), 0, undefined, offset);
    await file.close();
    assert.match((await volume.mount()).stderr, /key-list/);
    await assertSameTree(volume.path('tree'), tree);
    await volume.unmount();
  }
});

test('stores put back to an older state are not believed, and are repaired', async (t) => {
  const { volume, tree } = await volumeWithTree(t);
  const rolledBack = volume.stores.slice(0, 2);
  for (const store of rolledBack) await copyTree(store, `${store}.old`);
  await advance(volume);
  for (const store of rolledBack) putBack(store);
  const second = volume.elsewhere('second');
  await second.ok('recover', ...volume.stores);
  await second.mount('--read-only');
  await assertNewerState(second, tree);
  await volume.ok('scrub', '--repair');
  volume.unplug(3, 4);
  rmSync(volume.home, { recursive: true });
  await volume.ok('recover', ...volume.stores.slice(0, 3));
  await volume.mount();
  await assertNewerState(volume, tree);
});

test('after passwd the old passphrase opens neither the home nor the pool, and the recovery key both', async (t) => {
  const volume = await mountVolume(t);
  await writeFile(volume.path('file'), 'kept');
  const texts = {
    new: 'battery staple',
    newest: 'a third one',
    key: `Recovery key: ${volume.recoveryKey.toLowerCase()}`,
  };
  for (const [name, text] of Object.entries(texts)) writeFileSync(join(volume.root, name), `${text}\r\n`);
  const change = ['passwd', '--new-passphrase-file'];
  expectRefusal(await volume.run(...change, 'new', '--passphrase-file', 'new'), 1, /Wrong passphrase/);
  expectRefusal(await volume.run('passwd', '--passphrase-file', 'new'), 1, /Wrong passphrase/);
  await volume.ok(...change, 'new');
  await volume.unmount();
  const second = volume.elsewhere('second');
  expectRefusal(await volume.run('status'), 1, /passphrase/i);
  expectRefusal(await second.run('recover', ...volume.stores), 1, /passphrase/i);
  await volume.ok('status', '--passphrase-file', 'new');
  await volume.ok(...change, 'newest', '--passphrase-file', 'key');
  await second.ok('recover', ...volume.stores.slice(2), '--passphrase-file', 'newest');
  await second.mount('--read-only', '--recovery-key-file', 'key');
  assert.equal(await readFile(second.path('file'), 'utf8'), 'kept');
});

test('a read-only mount and the reporting commands write nothing to the stores', async (t) => {
  const { volume, tree } = await volumeWithTree(t);
  const before = fingerprint(...volume.stores);
  for (const args of [['status'], ['scrub'], ['locate', 'tree/large'], ['store', 'list']]) await volume.ok(...args);
  await volume.mount('--read-only', '--guards', 'paranoid');
  await assertSameTree(volume.path('tree'), tree);
  await assert.rejects(writeFile(volume.path('file'), ''), { code: 'EROFS' });
  expectRefusal(await volume.run('rekey', '--all'), 1, /read-only/);
  await volume.ok('sync');
  await volume.unmount();
  assert.deepEqual(fingerprint(...volume.stores), before);
});
