import assert from 'node:assert/strict';
import { join } from 'node:path';
import { decodeLabel } from '../../dist/src/codec/label.js';
import { textOf } from '../support/contents.js';
import { keyListOf } from '../support/old-keys.js';
import { auditPool } from '../support/pool-audit.js';
import { copyHome, restoreHome } from '../support/virtual-process.js';
import { PASSPHRASE, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const OLD = { create: () => ({ format: 1 }) };
const labelFormats = ({ stores }) => new Set(stores.map(({ label }) => decodeLabel(label).format));

async function fill(volume, stripes = 10) {
  const bytes = textOf(volume.random, stripes * STRIPE_BYTES);
  for (const name of ['one', 'two']) await volume.write(name, bytes);
  await volume.drive.createSnapshot('then');
  await volume.sync();
  return bytes.length;
}

volumeTest('a volume of format 1 stays so, in its rows and its labels', OLD, async (volume) => {
  const sizeBytes = await fill(volume);
  await volume.drive.rekey({ all: true });
  await volume.drive.purge();
  await assert.rejects(volume.drive.setSaving({ compress: true }), /scarfs upgrade/);
  const { format, storedBytes } = (await volume.drive.status()).space;
  assert.deepEqual([format, storedBytes, labelFormats(volume)], [1, 2 * sizeBytes, new Set([1])]);
  for (const running of [volume.running, await volume.recover('second')])
    assert.equal(running.volume.parts.context.keyList.database.format, 1);
});

volumeTest('an upgrade moves no stripe, and old ones change as they move', OLD, async (volume) => {
  const sizeBytes = await fill(volume);
  const units = await volume.unitsOf('/');
  assert.deepEqual(await volume.drive.upgrade({}), {
    moved: 0,
    waiting: 0,
    unreadable: 0,
    problem: null,
    fromFormat: 1,
    format: 2,
  });
  assert.deepEqual([await volume.unitsOf('/'), labelFormats(volume)], [units, new Set([2])]);
  await volume.assertFiles();
  await volume.clock.sleep(120_000);
  assert.ok((await volume.drive.status()).space.storedBytes < sizeBytes);
  await volume.sync();
  await volume.assertFiles(await volume.recover('second', volume.stores.slice(2)));
});

volumeTest('an upgrade waits for a store that is away', OLD, async (volume) => {
  volume.stores[0].fault = 'unplugged';
  await assert.rejects(volume.drive.upgrade({}), /needs every store/);
  assert.equal(keyListOf(volume).format, 1);
});

volumeTest('a home from before the upgrade catches up, and changes no label back', OLD, async (volume) => {
  await fill(volume, 2);
  await volume.drive.close();
  restoreHome(join(volume.folder, 'old'), copyHome(volume.running.home));
  volume.running = await volume.spawn().open(PASSPHRASE);
  await volume.drive.upgrade({ rewrites: true });
  await volume.drive.close();
  const old = volume.spawn('old');
  old.onStep = (name) => assert.notEqual(name, 'writeLabel');
  await old.open(PASSPHRASE, { access: 'take-over' });
  assert.equal((await old.drive.status()).space.format, 2);
  await volume.assertFiles(old);
});

volumeTest(
  'an upgrade that is killed at any write loses nothing, and finishes when run again',
  { ...OLD, stores: 2 },
  async (volume) => {
    await volume.write('file', textOf(volume.random, 9000));
    await volume.sync();
    const moments = [];
    volume.running.onStep = (name) => {
      if (['put', 'delete', 'writeLabel', 'syncedFile'].includes(name))
        moments.push([copyHome(volume.running.home), volume.stores.map((store) => store.clone())]);
    };
    await volume.drive.upgrade({ rewrites: true });
    await volume.running.stop();
    assert.ok(moments.length > 10);
    for (const [index, [home, stores]] of moments.entries()) {
      const heir = volume.spawn(
        `heir-${index}`,
        stores.map((store) => store.clone()),
      );
      await heir.recover(PASSPHRASE);
      await volume.assertFiles(await heir.open(PASSPHRASE, { access: 'read' }));
      await heir.stop();
      restoreHome(volume.running.home, home);
      const again = await volume.spawn('home', stores).open(PASSPHRASE);
      assert.equal((await again.drive.upgrade({ rewrites: true })).problem, null);
      assert.equal((await again.drive.sync()).outcome, 'synced');
      assert.deepEqual(labelFormats({ stores }), new Set([2]));
      assert.ok((await again.drive.status()).space.storedBytes < 4500);
      await volume.assertFiles(again);
      await auditPool(again);
      await again.stop();
    }
  },
);

async function loseUnits(volume, path) {
  for (const { store, name } of await volume.unitsOf(path))
    volume.stores.find(({ address }) => address === store).objects.delete(name);
  await volume.reopen({ background: false });
}

volumeTest('a good copy is not given up for one that is damaged unseen', OLD, async (volume) => {
  const bytes = volume.random.bytes(3 * STRIPE_BYTES);
  await volume.write('good', bytes);
  await volume.drive.upgrade({});
  await volume.write('damaged', bytes);
  await volume.sync();
  await loseUnits(volume, '/damaged');
  await volume.drive.upgrade({ rewrites: true });
  volume.remove('damaged');
  await volume.assertFiles();
});

volumeTest('a rewrite counts only the stripes that it could not read as unreadable', OLD, async (volume) => {
  await volume.write('lost', STRIPE_BYTES);
  await volume.write('whole', 5 * STRIPE_BYTES);
  await volume.sync();
  await loseUnits(volume, '/lost');
  const { moved, unreadable } = await volume.drive.upgrade({ rewrites: true });
  assert.deepEqual([moved, unreadable], [5, 1]);
});
