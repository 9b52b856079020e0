/** Nothing is destroyed on a guess. */
import assert from 'node:assert/strict';
import { cpSync, readdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { makeVolume, mountVolume } from '../support/cli-volume.js';
import { readMany, writeMany } from '../support/many-files.js';
import { eventually, expectStatus } from '../support/run-cli.js';
import { fingerprint } from '../support/stored-units.js';

for (const also of [[], [3]]) {
  test(`a volume recovered from copies leaves the real one alone, with ${also.length} real stores given`, async (t) => {
    const volume = await mountVolume(t);
    writeMany(volume.path('files'), 'file', 20, 100_000);
    await volume.unmount();
    const copies = volume.stores.slice(0, 3).map((store) => `${store} copy`);
    for (const [index, copy] of copies.entries()) cpSync(volume.stores[index], copy, { recursive: true });
    const before = fingerprint(...volume.stores);
    const drill = volume.elsewhere('drill');
    const { detachedStores } = await drill.json('recover', ...copies, ...also.map((index) => volume.stores[index]));
    assert.deepEqual(detachedStores.sort(), volume.stores.slice(3));
    await drill.mount('--take-over');
    rmSync(drill.path('files'), { recursive: true });
    assert.match(expectStatus(await drill.run('sync'), 1).stderr, /detached.*store attach/);
    await drill.unmount(1);
    assert.deepEqual(fingerprint(...volume.stores), before);
    await volume.ok('scrub');
  });
}

/** Recovers from these stores, takes over and deletes the files. Returns the recovery's warnings. */
async function deleteInDrill(volume, stores, unmountStatus = 0) {
  const drill = volume.elsewhere('drill');
  const { warnings } = await drill.json('recover', ...stores);
  await drill.mount('--take-over');
  rmSync(drill.path('files'), { recursive: true });
  await drill.unmount(unmountStatus);
  return warnings;
}

/** The files are deleted through copies of the originals, which are unplugged, and the last store. */
async function deleteThroughCopies(volume, originals) {
  for (const [index, store] of originals.entries()) {
    cpSync(store, `${store} copy`, { recursive: true });
    volume.unplug(index);
  }
  const warnings = await deleteInDrill(volume, [...originals.map((store) => `${store} copy`), volume.stores.at(-1)]);
  assert.match(warnings.join(), /If they are copies/);
}

for (const meanwhile of ['closed', 'opened', 'mounted to read']) {
  test(`originals keep their files if their copies are used with a real store, and the real home is ${meanwhile}`, async (t) => {
    // To catch up, a home needs k stores.
    const volume = await mountVolume(t, { stores: meanwhile === 'opened' ? 2 : 3 });
    writeMany(volume.path('files'), 'file', 5, 100_000);
    await volume.unmount();
    const originals = volume.stores.slice(0, -1);
    const before = fingerprint(...originals);
    if (meanwhile === 'mounted to read') await volume.mount('--read-only');
    await deleteThroughCopies(volume, originals);
    if (meanwhile === 'opened') assert.match((await volume.run('ls')).stderr, /may be copies/);
    for (const store of originals) renameSync(`${store}.away`, store);
    if (meanwhile === 'mounted to read') {
      assert.match((await volume.run('status')).stdout, /may be copies/);
      assert.equal(readdirSync(volume.path('files')).length, 5);
      await volume.run('unmount');
    }
    if (meanwhile !== 'opened') {
      const { stdout, stderr } = await volume.run('ls', '/files');
      assert.equal(stdout.match(/file/g)?.length, 5);
      assert.match(stderr, /may be copies/);
    }
    await volume.run('sync', '--take-over');
    assert.deepEqual(fingerprint(...originals), before);
  });
}

for (const given of [
  ['copy', 1],
  ['copy', 0, 1],
]) {
  test(`a second recovery, from ${given}, writes to no store of the volume that was copied`, async (t) => {
    const volume = await mountVolume(t, { stores: 2 });
    writeMany(volume.path('files'), 'file', 5);
    await volume.unmount();
    const [copy, before] = [`${volume.stores[0]} copy`, fingerprint(...volume.stores)];
    cpSync(volume.stores[0], copy, { recursive: true });
    await deleteInDrill(volume, [copy], 3);
    const again = volume.elsewhere('again');
    const { detachedStores } = await again.json('recover', ...given.map((index) => volume.stores[index] ?? copy));
    assert.deepEqual(detachedStores, [volume.stores[1]]);
    await again.run('sync', '--take-over');
    assert.deepEqual(fingerprint(...volume.stores), before);
  });
}

test('an original that is given beside a copy which has gone on without it stays untouched', async (t) => {
  const volume = await mountVolume(t, { stores: 2 });
  writeMany(volume.path('files'), 'file', 5);
  await volume.unmount();
  const [copies, before] = [volume.stores.map((store) => `${store} copy`), fingerprint(...volume.stores)];
  for (const [index, copy] of copies.entries()) cpSync(volume.stores[index], copy, { recursive: true });
  await deleteInDrill(volume, copies);
  const again = volume.elsewhere('again');
  await again.ok('recover', volume.stores[0], copies[1]);
  await again.run('sync', '--take-over');
  assert.deepEqual(fingerprint(...volume.stores), before);
});

test('stores that were not given after a move are written once they are attached', async (t) => {
  const volume = await mountVolume(t, { stores: 3 });
  writeMany(volume.path('files'), 'file', 5);
  await volume.unmount();
  rmSync(volume.home, { recursive: true });
  volume.unplug(0);
  await volume.ok('recover', `${volume.stores[0]}.away`, volume.stores[1]);
  assert.match(expectStatus(await volume.run('status'), 3).stdout, /read-only, detached/);
  await volume.ok('store', 'attach', volume.stores[2]);
  await volume.ok('sync');
  await volume.ok('scrub');
});

/** Leaves 52 files on A alone, and a home that has gone on from B. */
async function fork(t) {
  const volume = await mountVolume(t, { stores: 2 });
  writeMany(volume.path('old'), 'old', 10);
  await volume.ok('sync');
  const bringB = volume.unplug(1);
  writeMany(volume.path('newer'), 'newer', 52, 20_000);
  await volume.unmount(3);
  bringB();
  const bringA = volume.unplug(0);
  const heir = volume.elsewhere('heir');
  await heir.ok('recover', volume.stores[1]);
  await heir.mount('--take-over');
  rmSync(heir.path('old'), { recursive: true });
  writeMany(heir.path('other'), 'other', 3);
  expectStatus(await heir.run('sync'), 3);
  return { volume, heir, bringA };
}

test('a disk with newer files is kept as a fork, until the user gives it up', async (t) => {
  const { volume, heir, bringA } = await fork(t);
  const [a] = volume.stores;
  const before = fingerprint(`${a}.away`).map((line) => line.replace('.away', ''));
  bringA();
  await eventually('the fork is seen', async () => (await heir.json('status')).forks.length === 1);
  writeMany(heir.path('more'), 'more', 3, 600_000);
  expectStatus(await heir.run('scrub', '--repair', '--prune'), 3);
  assert.match(expectStatus(await heir.run('store', 'attach', a), 1).stderr, /--discard-fork/);
  assert.match(expectStatus(await heir.run('sync'), 3).stderr, /says how to copy them\)\.(?! It is completed)/);
  await heir.unmount(3);
  assert.match(
    expectStatus(await heir.run('status'), 3).stdout,
    /^Fork: .*re 0 holds changes.*\n.*scarfs recover --home/m,
  );
  assert.deepEqual(fingerprint(a), before);

  const rescue = volume.elsewhere('rescue');
  await rescue.ok('recover', a);
  await rescue.ok('export', 'newer', 'rescued');
  assert.equal(readMany(join(volume.root, 'rescued')).whole.length, 52);

  await heir.ok('store', 'attach', a, '--discard-fork');
  await heir.ok('scrub', '--repair', '--prune');
  rmSync(heir.home, { recursive: true });
  volume.unplug(1);
  await heir.ok('recover', a);
  await heir.mount('--read-only');
  assert.deepEqual(
    [readdirSync(heir.mountPoint).sort(), readMany(heir.path('more')).whole.length],
    [['more', 'other'], 3],
  );
});

test('a home does not adopt a state that lacks its own changes', async (t) => {
  const { volume, heir, bringA } = await fork(t);
  await heir.unmount(3);
  bringA();
  assert.match(expectStatus(await volume.run('status'), 3).stdout, /^Out of date.*\n.*lacks changes that this one has/);
  await volume.mount('--read-only');
  assert.equal(readMany(volume.path('newer')).whole.length, 52);
  await volume.unmount();
  const before = fingerprint(volume.stores[0]);
  expectStatus(await volume.run('sync', '--take-over'), 3);
  assert.deepEqual([(await volume.json('status')).forks.length, fingerprint(volume.stores[0])], [1, before]);
});

for (const choice of ['adopts the other state', 'replaces the store']) {
  test(`k real stores keep their state after a copy was used with the third, if the real home ${choice}`, async (t) => {
    const volume = await mountVolume(t, { stores: 3 });
    writeMany(volume.path('files'), 'file', 5, 100_000);
    await volume.unmount();
    const [copied, shared, bystander] = volume.stores;
    const before = fingerprint(copied, bystander);
    cpSync(copied, `${copied}.copy`, { recursive: true });
    for (const store of [copied, bystander]) renameSync(store, `${store}.away`);
    const other = volume.elsewhere('other');
    await other.ok('recover', `${copied}.copy`, shared);
    await other.mount('--take-over');
    rmSync(other.path('files'), { recursive: true });
    await other.run('unmount');
    for (const store of [copied, bystander]) renameSync(`${store}.away`, store);

    if (choice === 'adopts the other state') {
      await volume.run('sync', '--take-over');
      return assert.deepEqual(fingerprint(copied, bystander), before);
    }
    assert.match((await volume.run('sync')).stderr, /look at `scarfs status` first/);
    assert.match((await volume.run('status')).stdout, /To keep this home's state/);
    renameSync(shared, `${shared}.away`);
    await volume.run('store', 'add', `${shared}.new`);
    await volume.ok('store', 'remove', shared);
    await volume.ok('sync');
    assert.equal((await volume.ok('ls', '/files')).stdout.match(/file/g)?.length, 5);
  });
}

test('removing a store says that it holds a fork, and leaves that alone', async (t) => {
  const { volume, heir, bringA } = await fork(t);
  const [a] = volume.stores;
  bringA();
  await eventually('the fork is seen', async () => (await heir.json('status')).forks.length === 1);
  const before = fingerprint(a);
  await heir.ok('store', 'add', join(volume.root, 'spare'));
  assert.match((await heir.ok('store', 'remove', a)).stderr, /re 0 holds changes that this home lacks.*scarfs recover/);
  assert.deepEqual(fingerprint(a), before);
});

test('a detached store that was removed is not taken by `store add` until it is emptied', async (t) => {
  const volume = await makeVolume(t, { stores: 2 });
  const [first, second] = volume.stores;
  const [copy, spare] = ['copy', 'spare'].map((name) => join(volume.root, name));
  cpSync(first, copy, { recursive: true });
  const other = volume.elsewhere('other');
  await other.ok('recover', copy);
  await other.run('store', 'add', '--take-over', spare);
  await other.ok('store', 'remove', second);
  const label = readFileSync(join(second, 'label'));
  assert.match(expectStatus(await other.run('store', 'add', second), 1).stderr, /another copy.*empty the store/);
  assert.deepEqual(readFileSync(join(second, 'label')), label);
  await volume.ok('scrub');
  rmSync(second, { recursive: true });
  await other.ok('store', 'add', second);
});
