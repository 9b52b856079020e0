/** A replica that an earlier scarfs coded across the stores, where a whole copy on each does not fit. */
import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { auditPool } from '../support/pool-audit.js';
import { UNIT_BYTES } from '../support/virtual-process.js';
import { STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const options = { create: () => ({ format: 1 }), open: { background: false } };
const FOLDER = { mode: constants.S_IFDIR | 0o755, umask: 0, uid: 0, gid: 0 };
const folderName = (index) => Buffer.from(`${index}`.padEnd(200, '-'));

const segmentsOf = ({ running }) => running.volume.parts.publisher.cut.segments;
const countFiles = async ({ drive }) => (await drive.status()).files;

/** Leaves each store the room for half a copy, and deletes a tenth of the folders. */
async function thinOutTightPool(volume) {
  const { ballast, context, publisher, replica } = volume.running.volume.parts;
  for (let index = 0; index < 2000; index++) volume.running.fileSystem.create(1, folderName(index), FOLDER);
  await volume.write('file', STRIPE_BYTES);
  await volume.sync();
  await replica.cutter.make('coded', assert.ifError, () => undefined);
  await publisher.complete(true);
  await replica.parts.collector.run('all');
  for (const holder of context.pool.holders.values()) await ballast.clear(holder);
  const roomBytes = Math.ceil(segmentsOf(volume)[0].sizeBytes / 2 / UNIT_BYTES) * UNIT_BYTES;
  for (const store of volume.stores) store.capacityBytes = store.usedBytes + roomBytes;
  for (let index = 0; index < 200; index++) volume.running.fileSystem.rmdir(1, folderName(index));
}

volumeTest('deletions are recorded, and whole copies come with the room for them', options, async (volume) => {
  await thinOutTightPool(volume);
  await volume.sync('degraded');
  const heir = await volume.recover('heir', volume.stores.slice(2));
  await volume.assertFiles(heir);
  assert.equal(await countFiles(heir), 1801);
  for (const store of volume.stores) store.capacityBytes = null;
  await volume.sync();
  assert.ok(segmentsOf(volume).every(({ copies }) => copies));
  await auditPool(volume.running);
});

volumeTest('it is not coded anew without a store that is away', options, async (volume) => {
  await thinOutTightPool(volume);
  volume.stores[0].fault = 'unplugged';
  await volume.sync('waiting');
  volume.stores[0].fault = null;
  assert.equal(await countFiles(await volume.recover('heir', volume.stores.slice(0, 3))), 2001);
  await volume.sync('degraded');
});

/** With one store away and no ballast on the others, a whole copy takes their last byte. */
async function squeezeInCopies(volume) {
  const { context, publisher, replica } = volume.running.volume.parts;
  const [away, ...present] = volume.stores;
  const fill = () => {
    for (const store of present) store.capacityBytes = store.usedBytes;
  };
  await thinOutTightPool(volume);
  context.keyList.settings.set('awaitsBallast', true);
  away.fault = 'unplugged';
  fill();
  await volume.sync('waiting');
  for (const store of present) store.capacityBytes = null;
  publisher.publish = (...cut) => {
    delete publisher.publish;
    fill();
    return publisher.publish(...cut);
  };
  await replica.commit();
  assert.ok(segmentsOf(volume).every(({ copies }) => copies));
}

volumeTest('a copy that only just fits leaves the room for its head', options, async (volume) => {
  await squeezeInCopies(volume);
  assert.equal(await countFiles(await volume.recover('heir', volume.stores.slice(1, 4))), 1801);
});

volumeTest('copies that have left no room for ballast are coded again', options, async (volume) => {
  await squeezeInCopies(volume);
  volume.stores[0].fault = null;
  await volume.sync('degraded');
  for (let index = 200; index < 400; index++) volume.running.fileSystem.rmdir(1, folderName(index));
  await volume.sync('degraded');
  assert.equal(await countFiles(await volume.recover('heir', volume.stores.slice(0, 3))), 1601);
});
