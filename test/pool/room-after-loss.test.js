/** What a machine was putting when it was lost must not keep the next one from deleting. */
import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { auditPool } from '../support/pool-audit.js';
import { STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const TAKE_OVER = { access: 'take-over', background: false };
const options = { stores: 3, create: () => ({ k: 2, n: 3 }), open: { background: false } };

async function fillUp(volume) {
  await volume.write('gone', 10 * STRIPE_BYTES);
  await volume.write('kept', 10 * STRIPE_BYTES);
  await volume.sync();
  for (const store of volume.stores) store.capacityBytes = store.usedBytes;
}

async function assertDeletingWorks(volume) {
  volume.running = await volume.recover('last', volume.stores, TAKE_OVER);
  await volume.assertFiles();
  volume.remove('gone');
  await volume.sync();
  await auditPool(volume.running);
  await volume.assertFiles(await volume.recover('heir', volume.stores.slice(1)));
}

volumeTest('a full pool is freed after many machines each died after taking over', options, async (volume) => {
  await fillUp(volume);
  await volume.drive.close();
  for (let machine = 1; machine <= 12; machine++)
    await (await volume.recover(`machine-${machine}`, volume.stores, TAKE_OVER)).volume.abandon();
  await assertDeletingWorks(volume);
});

volumeTest('a full pool is freed after a machine died with a checkpoint nearly put', options, async (volume) => {
  const { running, random } = volume;
  const folder = { mode: constants.S_IFDIR | 0o755, umask: 0, uid: 0, gid: 0 };
  for (let count = 0; count < 2000; count++)
    running.fileSystem.create(1, Buffer.from(random.bytes(100).toString('hex')), folder);
  await fillUp(volume);
  const { publisher, replica } = running.volume.parts;
  replica.requestCheckpoint();
  publisher.publish = async () => {
    running.die(false);
    throw new Error('the machine is lost');
  };
  await assert.rejects(replica.commit(), /machine is lost/);
  await running.stop();
  await assertDeletingWorks(volume);
});
