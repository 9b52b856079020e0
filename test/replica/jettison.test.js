/** Pools that an earlier scarfs has filled, so that they have no ballast. */
import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { ROOT_INO } from '../../dist/mount/filesystem.js';
import { openDrive, recoverDrive } from '../../dist/src/volume/drive.js';
import { StoreError } from '../../dist/stores/store.js';
import { IN_POOL, readTree, STORES, thaw } from '../format/frozen.js';
import { auditPool } from '../support/pool-audit.js';
import { PASSPHRASE, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

test('the frozen volume of format 1 gives up only parity while its stores stay full', async (t) => {
  const { folder, options } = thaw(t);
  const count = () => STORES.flatMap((name) => readdirSync(join(folder, name))).length;
  let isFull = false;
  const openStore = (spec) => {
    const store = options.openStore(spec);
    for (const name of ['put', 'putNew']) {
      const put = store[name].bind(store);
      store[name] = (...unit) => (isFull ? Promise.reject(new StoreError('full', 'its quota is met')) : put(...unit));
    }
    return store;
  };
  const drive = await openDrive({ ...options, openStore, access: 'take-over', background: false });
  try {
    isFull = true;
    assert.equal((await drive.sync()).outcome, 'waiting');
    const before = count();
    await drive.deleteSnapshots(['first']);
    drive.fileSystem.unlink(ROOT_INO, Buffer.from('large'));
    assert.equal((await drive.sync()).outcome, 'waiting');
    // The file filled three stripes by itself.
    assert.ok(before - count() >= 3, `${before} objects have become ${count()}`);
  } finally {
    await drive.close();
  }
  const heir = { ...options, home: join(folder, 'heir') };
  await recoverDrive({
    ...heir,
    stores: STORES.map((address) => ({ address })),
  });
  const recovered = await openDrive({ ...heir, access: 'read' });
  assert.deepEqual(await readTree(recovered.fileSystem).finally(() => recovered.close()), IN_POOL);
});

const create = () => ({ format: 1 });
const MANY = Array.from({ length: 60 }, (_, index) => `file-${index}`);

async function fillWithoutBallast(volume) {
  const { ballast, context, replica } = volume.running.volume.parts;
  // Keeps the note from being taken back, as if the ballast had never fitted.
  Object.defineProperty(ballast, 'isLaid', { value: false });
  context.keyList.settings.set('awaitsBallast', true);
  await replica.commitAndCollect();
  for (const holder of context.pool.holders.values()) await ballast.clear(holder);
  for (const store of volume.stores) Object.assign(store, { capacityBytes: store.usedBytes, lists: true });
}

async function writeMany(volume) {
  for (const name of MANY) await volume.write(name, STRIPE_BYTES);
  await volume.sync();
}

const countStored = ({ stores }, units) =>
  units.filter(({ name }) => stores.some(({ objects }) => objects.has(name))).length;

for (const announces of [true, false])
  volumeTest(`deleting frees stores that ${announces ? 'tell' : 'hide'} their size`, { create }, async (volume) => {
    for (const store of volume.stores) store.announces = announces;
    await volume.write('kept', 3 * STRIPE_BYTES);
    await writeMany(volume);
    await fillWithoutBallast(volume);
    for (const name of MANY) volume.remove(name);
    await volume.sync();
    await volume.write('new', 10 * STRIPE_BYTES);
    await volume.sync();
    await auditPool(volume.running);
    await volume.assertFiles(await volume.recover('heir', volume.stores.slice(2)));
  });

volumeTest('if the cut still fails, the state in the pool is whole', { create }, async (volume) => {
  const ino = await volume.write('cut short', 3 * STRIPE_BYTES);
  await writeMany(volume);
  const [before, ofKept, ofDeleted] = [
    new Map(volume.files),
    await volume.unitsOf('cut short'),
    await volume.unitsOf(MANY[0]),
  ];
  await fillWithoutBallast(volume);
  for (const store of volume.stores) store.fault = 'full';
  volume.running.fileSystem.setattr(ino, { sizeBytes: 0 });
  for (const name of MANY) volume.remove(name);
  for (let round = 0; round < 2; round++) {
    await volume.sync('waiting');
    await volume.reopen();
  }
  assert.deepEqual([countStored(volume, ofKept), countStored(volume, ofDeleted)], [15, 3]);
  volume.files = before;
  await volume.assertFiles(await volume.recover('heir'));
});

volumeTest('once there has been ballast, deleted files keep their parity until the cut', { create }, async (volume) => {
  volume.running.volume.parts.context.keyList.settings.set('awaitsBallast', true);
  for (const store of volume.stores) store.lists = true;
  await writeMany(volume);
  const units = await volume.unitsOf(MANY[0]);
  for (const store of volume.stores) store.fault = 'full';
  volume.remove(MANY[0]);
  await volume.sync('waiting');
  assert.equal(countStored(volume, units), 5);
});

volumeTest(
  'a pool without parity is freed by deleting everything',
  { stores: 2, create: () => ({ format: 1, k: 2, n: 2 }) },
  async (volume) => {
    await writeMany(volume);
    await fillWithoutBallast(volume);
    for (const name of MANY) volume.remove(name);
    await volume.sync();
    await auditPool(volume.running);
  },
);

for (const how of ['is recovered afterwards', 'was there before and takes over'])
  volumeTest(`a home that ${how} finds out which units went`, { create }, async (volume) => {
    await writeMany(volume);
    await fillWithoutBallast(volume);
    if (how.includes('before')) await (await volume.recover('heir')).drive.close();
    for (const store of volume.stores) store.fault = 'full';
    volume.running.fileSystem.unlink(1, Buffer.from(MANY[0]));
    await volume.sync('waiting');
    await volume.running.stop();
    for (const store of volume.stores) Object.assign(store, { fault: null, capacityBytes: null });
    if (how.includes('afterwards')) {
      const { drive } = await volume.recover('heir');
      assert.equal((await drive.status()).health, 'degraded');
      await drive.close();
    }
    volume.running = await volume.spawn('heir').open(PASSPHRASE, { access: 'take-over' });
    await volume.sync();
    assert.equal(countStored(volume, await volume.unitsOf(MANY[0])), 5);
    await volume.assertFiles(await volume.recover('last', volume.stores.slice(2)));
  });

volumeTest('stores that cannot list keep the parity, since no heir would miss it', { create }, async (volume) => {
  await writeMany(volume);
  const units = await volume.unitsOf(MANY[0]);
  await fillWithoutBallast(volume);
  for (const store of volume.stores) Object.assign(store, { fault: 'full', lists: false });
  volume.remove(MANY[0]);
  await volume.sync('waiting');
  assert.equal(countStored(volume, units), 5);
});
