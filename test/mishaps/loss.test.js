/** Loss is proportional: beyond n - k faults, only what they touched is lost, and it is named. */
import assert from 'node:assert/strict';
import { cpSync, existsSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { makeVolume, mountVolume } from '../support/cli-volume.js';
import { flipBit, readMany, writeMany } from '../support/many-files.js';
import { expectStatus, shell } from '../support/run-cli.js';
import { filesUnder, unitPaths } from '../support/stored-units.js';

test('of two disks that take turns offsite, either gives back all that has reached it', async (t) => {
  const volume = await mountVolume(t, { stores: 2 });
  writeMany(volume.path('both'), 'both', 200);
  await volume.ok('sync');
  const bringB = volume.unplug(1);
  writeMany(volume.path('a'), 'a', 1500);
  await volume.unmount(3);
  bringB();
  volume.unplug(0);
  await volume.mount();
  writeMany(volume.path('b'), 'b', 5);
  await volume.unmount(3);
  rmSync(volume.home, { recursive: true });

  const { stderr, stdout } = await volume.ok('recover', volume.stores[1]);
  assert.match(stderr, /1500 of the files cannot be read from these stores alone/);
  assert.match(stderr, /Not heard from, so they may hold a newer state: .*re 0\./);
  assert.match(stdout, /as it was at \d{4}-\d\d-\d\d \d\d:\d\d:\d\d, \d+m?s ago/);
  await volume.mount('--read-only');
  assert.deepEqual([readMany(volume.path('both')).whole.length, readMany(volume.path('b')).whole.length], [200, 5]);
  const { outOfReach, lost } = await volume.json('scrub');
  assert.deepEqual([outOfReach.length, outOfReach.every((path) => path.startsWith('a/')), lost], [1500, true, []]);
});

test('three disks of which only two are ever at home each get every file', async (t) => {
  const volume = await makeVolume(t, { stores: 3, init: ['-k', '1'] });
  writeMany(join(volume.root, 'tree'), 'file', 30, 50_000);
  const bringC = volume.unplug(2);
  await volume.ok('import', 'tree', 'tree');
  bringC();
  volume.unplug(0);
  expectStatus(await volume.run('sync'), 3);
  rmSync(volume.home, { recursive: true });
  volume.unplug(1);
  await volume.ok('recover', volume.stores[2]);
  await volume.mount('--read-only');
  assert.equal(readMany(volume.path('tree')).whole.length, 30);
});

for (const count of [3, 5]) {
  test(`${count} of five stores that lose the objects of the last sync lose no older file`, async (t) => {
    const volume = await mountVolume(t);
    writeMany(volume.path('old'), 'old', 1503);
    await volume.ok('sync');
    const before = new Set(unitPaths(...volume.stores));
    writeMany(volume.path('new'), 'new', 600);
    await volume.unmount();
    for (const unit of unitPaths(...volume.stores.slice(0, count))) if (!before.has(unit)) rmSync(unit);
    rmSync(volume.home, { recursive: true });
    await volume.ok('recover', ...volume.stores);
    await volume.mount('--read-only');
    assert.equal(readMany(volume.path('old')).whole.length, 1503);
    const failing = count === 3 ? readMany(volume.path('new')).failing : [];
    assert.equal(existsSync(volume.path('new')), count === 3);
    assert.deepEqual(
      (await volume.json('scrub')).lost.sort(),
      failing.map((name) => `new/${name}`),
    );
  });
}

test('files that only moved come back from stores that were put back to before the move', async (t) => {
  const volume = await mountVolume(t, { stores: 3 });
  writeMany(volume.path('old'), 'old', 20, 100_000);
  await volume.ok('sync');
  for (const store of volume.stores.slice(1)) cpSync(store, `${store}.old`, { recursive: true });
  // Each needs both data units of a stripe, and so a store that was put back.
  writeMany(volume.path('new'), 'new', 2, 600_000);
  await volume.ok('rekey', '--all');
  await volume.unmount();
  for (const store of volume.stores.slice(1)) await shell('rm -r "$1"; mv "$1.old" "$1"', store);
  rmSync(volume.home, { recursive: true });
  assert.match((await volume.ok('recover', ...volume.stores)).stderr, /2 of the files cannot be read.*--accept-older/);
  await volume.mount('--read-only');
  assert.deepEqual([readMany(volume.path('old')).whole.length, readMany(volume.path('new')).failing.length], [20, 2]);
  const older = volume.elsewhere('older');
  await older.ok('recover', '--accept-older', ...volume.stores);
  await older.mount('--read-only');
  assert.deepEqual([readMany(older.path('old')).whole.length, existsSync(older.path('new'))], [20, false]);
});

test('of two stores that claim to be the same, the one with the newest state is used, in any order', async (t) => {
  const volume = await makeVolume(t, { stores: 3 });
  const [a, b, c] = volume.stores;
  writeMany(join(volume.root, 'files'), 'old', 2, 600_000);
  await volume.ok('import', 'files', '/old');
  cpSync(b, `${b}.old`, { recursive: true });
  writeMany(join(volume.root, 'more'), 'new', 2, 600_000);
  await volume.ok('import', 'more', '/new');
  cpSync(join(b, 'label'), join(a, 'label'));
  const orders = [`${b}.old`, a].flatMap((double) => [
    [double, b, c],
    [b, c, double],
  ]);
  for (const [index, stores] of orders.entries()) {
    const other = volume.elsewhere(`other-${index}`);
    const { stderr } = await other.ok('recover', ...stores);
    assert.match(stderr, stores.includes(a) ? /re 0 has a damaged label/ : /\.old has the same label as/);
    assert.doesNotMatch(stderr, /cannot be read/);
    await other.ok('export', '/new', join(volume.root, `out-${index}`));
    assert.equal(readMany(join(volume.root, `out-${index}`)).whole.length, 2);
  }
});

test('a home that meets such stores finds those files too, and leaves them to be recovered', async (t) => {
  const volume = await mountVolume(t, { stores: 3 });
  writeMany(volume.path('old'), 'old', 20, 100_000);
  await volume.ok('sync');
  for (const store of volume.stores.slice(1)) cpSync(store, `${store}.old`, { recursive: true });
  await volume.ok('rekey', '--all');
  await volume.unmount();
  for (const store of volume.stores.slice(1)) await shell('rm -r "$1"; mv "$1.old" "$1"', store);
  assert.match((await volume.run('status')).stdout, /^In doubt/);
  await volume.ok('sync');
  await volume.ok('scrub', '--prune');
  const heir = volume.elsewhere('heir');
  await heir.ok('recover', ...volume.stores.slice(0, 2));
  await heir.mount('--read-only');
  assert.equal(readMany(heir.path('old')).whole.length, 20);
});

test('stores that were put back to before a new master key keep their state while it alone has some files', async (t) => {
  const volume = await makeVolume(t, { stores: 3 });
  writeMany(join(volume.root, 'files'), 'old', 5, 300_000);
  await volume.ok('import', 'files', '/old');
  for (const store of volume.stores.slice(1)) cpSync(store, `${store}.old`, { recursive: true });
  await volume.ok('rekey', '--master', '--all');
  for (const store of volume.stores.slice(1)) await shell('rm -r "$1"; mv "$1.old" "$1"', store);
  for (const args of [['sync'], ['scrub', '--repair', '--prune'], ['status']]) {
    const { stdout, stderr } = expectStatus(await volume.run(...args), 4);
    assert.match(stdout + stderr, /--accept-older/, args[0]);
  }
  const older = volume.elsewhere('older');
  await older.ok('recover', '--accept-older', ...volume.stores);
  await older.ok('export', '/old', join(volume.root, 'out'));
  assert.equal(readMany(join(volume.root, 'out')).whole.length, 5);
  await volume.run('import', '--overwrite', 'out', '/old');
  await volume.ok('sync');
  assert.ok((await volume.json('scrub', '--prune')).unknownObjects > 0);
  assert.equal((await volume.json('scrub')).unknownObjects, 0);
  await volume.ok('purge');
});

/** The offset of each frame of the journal's oldest file. */
function segmentOf({ home }, index = 0) {
  const path = filesUnder(join(home, 'journal')).at(index);
  const [bytes, offsets] = [readFileSync(path), []];
  for (let at = 0; at < bytes.length && bytes.readUInt32BE(at) > 0; at += 4 + bytes.readUInt32BE(at)) offsets.push(at);
  return { path, offsets };
}

/** Only a few files fail, they are named by every verdict until they are replaced, and the journal is kept. */
async function assertNamedLoss(volume, count, mostLost) {
  assert.match((await volume.mount()).stderr, /journal is damaged.*damaged-journal/);
  const { whole, failing } = readMany(volume.path('files'));
  assert.ok(failing.length > 0 && failing.length <= mostLost, `${failing.length} files are lost`);
  assert.equal(whole.length + failing.length, count);
  await volume.unmount(4);
  for (const args of [['sync'], ['status'], ['scrub', '--repair']]) {
    const { stdout, stderr } = expectStatus(await volume.run(...args), 4);
    assert.ok((stdout + stderr).includes(`files/${failing[0]}`), stdout + stderr);
  }
  assert.deepEqual(
    (await volume.json('status')).lost.sort(),
    failing.map((name) => `files/${name}`),
  );
  assert.ok(filesUnder(join(volume.home, 'damaged-journal')).length > 0);
  await volume.mount();
  for (const name of failing.slice(1)) rmSync(volume.path('files', name));
  writeFileSync(volume.path('files', failing[0]), 'replaced');
  for (const args of [['sync'], ['status'], ['scrub']]) await volume.ok(...args);
}

test('a flipped bit in the bytes that wait for stores loses only its frame', async (t) => {
  const volume = await mountVolume(t);
  const bringBack = volume.unplug(0, 1);
  writeMany(volume.path('files'), 'file', 203, 1000, { flush: true });
  await volume.unmount(1);
  const { path, offsets } = segmentOf(volume);
  flipBit(path, offsets.find((at, index) => offsets[index + 1] - at > 1000) + 500);
  bringBack();
  await assertNamedLoss(volume, 203, 1);
});

test('a flipped bit in the changes of a journal loses only their files, and names them', async (t) => {
  const volume = await mountVolume(t);
  writeMany(volume.path('files'), 'file', 50, 1000, { flush: true });
  await volume.kill();
  const { path, offsets } = segmentOf(volume);
  const data = offsets.findIndex((at, index) => index > 6 && offsets[index + 1] - at > 1000);
  flipBit(path, offsets[data + 2] - 1);
  await assertNamedLoss(volume, 50, 1);
});

test('files that were written anew after a blank sector of the journal are whole', async (t) => {
  const volume = await mountVolume(t, { stores: 3 });
  writeMany(volume.path('files'), 'file', 10, 500);
  await volume.ok('sync');
  writeMany(volume.path('scratch'), 'scratch', 25, 500, { flush: true });
  const { path, offsets } = segmentOf(volume, -1);
  writeMany(volume.path('files'), 'file', 10, 3000, { flush: true });
  await volume.kill();
  writeFileSync(path, readFileSync(path).fill(0, offsets.at(-1) - 8192, offsets.at(-1) - 4096));
  await volume.mount();
  assert.deepEqual(readMany(volume.path('files')).failing, []);
  assert.equal(readFileSync(volume.path('files', 'file-0')).length, 3000);
  expectStatus(await volume.run('sync'), 4);
});

test('a file whose replacement by a rename is lost from the journal is named, and not served as it was', async (t) => {
  const volume = await mountVolume(t, { stores: 3 });
  const save = (name, text) => {
    writeFileSync(volume.path('draft'), text, { flush: true });
    renameSync(volume.path('draft'), volume.path(name));
  };
  save('document', 'old');
  writeFileSync(volume.path('log'), 'first');
  await volume.ok('sync');
  save('document', 'new');
  writeFileSync(volume.path('log'), 'second', { flush: true, flag: 'a' });
  const { path, offsets } = segmentOf(volume, -1);
  for (const name of ['later', 'last']) save(name, name);
  await volume.kill();
  flipBit(path, offsets.at(-1) + 60);
  assert.ok((await volume.json('sync')).lost.includes('document'));
});

for (const [how, damage] of [
  ['have a flipped bit', (path) => flipBit(path, 12)],
  ['are gone', (path) => rmSync(path)],
]) {
  test(`two of three labels that ${how} lose nothing, and are written anew`, async (t) => {
    const volume = await mountVolume(t, { stores: 3 });
    writeMany(volume.path('files'), 'file', 20, 100_000);
    await volume.unmount();
    const paths = volume.stores.slice(1).map((store) => join(store, 'label'));
    const labels = paths.map((path) => readFileSync(path));
    for (const path of paths) damage(path);
    const second = volume.elsewhere('second');
    assert.match((await second.ok('recover', ...volume.stores.slice(0, 2))).stderr, /damaged label/);
    for (const one of [second, volume]) {
      await one.mount('--read-only');
      assert.equal(readMany(one.path('files')).whole.length, 20);
      assert.match(expectStatus(await one.run('status'), 3).stdout, /label is damaged/);
      await one.unmount();
    }
    await volume.ok('scrub', '--repair');
    assert.deepEqual(
      paths.map((path) => readFileSync(path)),
      labels,
    );
  });
}

for (const [secret, given] of [
  ['passphrase', [0, 2]],
  ['recovery key', [0, 2, 3]],
]) {
  test(`a store that was given another's label is known by its contents, with the ${secret}`, async (t) => {
    const volume = await mountVolume(t, { stores: 4, init: ['-k', '2'] });
    writeMany(volume.path('files'), 'file', 20, 100_000);
    await volume.unmount();
    const [path, other] = volume.stores.map((store) => join(store, 'label'));
    const label = readFileSync(path);
    writeFileSync(path, readFileSync(other));
    const second = volume.elsewhere('second');
    const key = join(volume.root, 'recovery-key');
    writeFileSync(key, volume.recoveryKey);
    const flags = secret === 'passphrase' ? [] : ['--recovery-key-file', key];
    const { stderr } = await second.ok('recover', ...flags, ...given.map((index) => volume.stores[index]));
    assert.match(stderr, /damaged label/);
    await second.mount('--read-only');
    assert.equal(readMany(second.path('files')).whole.length, 20);
    await second.unmount();
    await volume.ok('scrub', '--repair');
    assert.deepEqual(readFileSync(path), label);
  });
}

test('a folder that holds the objects of two stores keeps the label that it has', async (t) => {
  const volume = await mountVolume(t, { stores: 3 });
  writeMany(volume.path('files'), 'file', 2, 100_000);
  await volume.unmount();
  const [first, second] = volume.stores;
  cpSync(second, first, { recursive: true });
  assert.match(expectStatus(await volume.run('status'), 3).stdout, /label of another store/);
  await volume.run('scrub', '--repair');
  assert.deepEqual(readFileSync(join(first, 'label')), readFileSync(join(second, 'label')));
});

test('disks that have changed places and labels are not written to, and mend once they are put back', async (t) => {
  const volume = await mountVolume(t, { stores: 3 });
  writeMany(volume.path('files'), 'file', 10, 100_000);
  await volume.unmount();
  const [first, second] = volume.stores;
  const swap = (a, b) => {
    const aside = join(volume.root, 'aside');
    for (const [from, to] of [
      [a, aside],
      [b, a],
      [aside, b],
    ])
      renameSync(from, to);
  };
  swap(first, second);
  swap(join(first, 'label'), join(second, 'label'));
  const before = [first, second].map((store) => readdirSync(store));
  await volume.run('scrub', '--repair', '--prune');
  assert.deepEqual(
    [first, second].map((store) => readdirSync(store)),
    before,
  );
  assert.match((await volume.run('status')).stdout, /the objects of .*mixed up/);
  swap(first, second);
  await volume.ok('scrub', '--repair');
  await volume.mount();
  assert.equal(readMany(volume.path('files')).whole.length, 10);
});
