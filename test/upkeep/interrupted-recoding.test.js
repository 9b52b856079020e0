import assert from 'node:assert/strict';
import { PASSPHRASE, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const quiet = { open: { background: false } };

volumeTest('a store is removed only after a lower k has got its master key', quiet, async (volume) => {
  await volume.write('file', 100);
  await volume.sync();
  const { keyChange } = volume.running.volume.parts;
  keyChange.renew = () => Promise.reject(new Error('cut short'));
  await assert.rejects(volume.drive.setCoding({ k: 2, n: 4 }), /cut short/);
  await volume.running.stop();

  volume.running = await volume.spawn().open(PASSPHRASE, quiet.open);
  await volume.drive.removeStore(volume.stores[0].address);
  const running = volume.spawn('heir');
  assert.equal((await running.recover(PASSPHRASE, volume.stores.slice(3))).files, 1);
});

volumeTest('a sync completes short stripes of an n that the stores can no longer reach', quiet, async (volume) => {
  const [dead] = volume.stores;
  dead.fault = 'unplugged';
  await volume.write('file', 3 * STRIPE_BYTES);
  await volume.sync('degraded');
  const { bulkMoves } = volume.running.volume.parts;
  bulkMoves.move = () => Promise.reject(new Error('cut short'));
  await assert.rejects(volume.drive.setCoding({ n: 4 }), /cut short/);
  await volume.running.stop();

  volume.running = await volume.spawn().open(PASSPHRASE, quiet.open);
  await volume.drive.removeStore(dead.address);
  await volume.sync();
  await volume.assertFiles();
});

volumeTest('status, scrub and sync say how to finish a change of coding', quiet, async (volume) => {
  await volume.write('file', 3 * STRIPE_BYTES);
  await volume.sync();
  volume.running.volume.parts.bulkMoves.move = () => Promise.reject(new Error('cut short'));
  await assert.rejects(volume.drive.setCoding({ k: 2 }), /cut short/);
  await volume.running.stop();

  volume.running = await volume.spawn().open(PASSPHRASE, quiet.open);
  const advice = /2-of-5 is not finished. `scarfs store set -k 2 -n 5`/;
  assert.match((await volume.drive.status()).problems.join(), advice);
  assert.match((await volume.drive.scrub({})).problem, advice);
  assert.match((await volume.sync('degraded')).problem, advice);
  assert.equal((await volume.drive.close()).outcome, 'synced');
  volume.running = await volume.spawn().open(PASSPHRASE, quiet.open);
  await volume.drive.setCoding({ k: 2, n: 5 });
  assert.equal((await volume.drive.status()).health, 'safe');
});

volumeTest('a lower k is not called safe while only the home knows of its stripes', quiet, async (volume) => {
  await volume.write('file', 3 * STRIPE_BYTES);
  await volume.sync();
  const { bulkMoves, deadStripes, durability, replica } = volume.running.volume.parts;
  const move = bulkMoves.move.bind(bulkMoves);
  bulkMoves.move = async (ids, how, task, pace) => {
    replica.commitAndCollect = () => Promise.resolve();
    await move(ids, how, task, pace);
    await deadStripes.run();
    await durability.persist(0);
    throw new Error('cut short');
  };
  await assert.rejects(volume.drive.setCoding({ k: 2 }), /cut short/);
  await volume.running.stop();

  volume.running = await volume.spawn().open(PASSPHRASE, { ...quiet.open, access: 'read' });
  const { health, redundancyLeft, replicaBehind } = await volume.drive.status();
  assert.deepEqual(
    { health, redundancyLeft, replicaBehind },
    { health: 'degraded', redundancyLeft: 3, replicaBehind: true },
  );
});
