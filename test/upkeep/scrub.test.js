import assert from 'node:assert/strict';
import { STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const withServer = { create: (stores) => void Object.assign(stores[0], { address: 'peer://server' }) };

/** Takes the file's units from the first store, and returns a count of those that are still named and missing. */
async function loseUnits(volume) {
  const [store] = volume.stores;
  const namesOn = async () =>
    (await volume.unitsOf('file')).flatMap((unit) => (unit.store === store.address ? unit.name : []));
  await volume.write('file', 30 * STRIPE_BYTES);
  await volume.sync();
  for (const name of await namesOn()) assert.ok(store.objects.delete(name));
  return async () => 30 - (await namesOn()).filter((name) => store.objects.has(name)).length;
}

volumeTest('a repair waits for a server that is busy as it begins', withServer, async (volume) => {
  const countMissing = await loseUnits(volume);
  volume.stores[0].fault = 'unavailable';
  await volume.reopen();
  volume.clock.after(4000, () => (volume.stores[0].fault = null));
  assert.equal((await volume.drive.scrub({ repair: true })).health, 'safe');
  assert.equal(await countMissing(), 0);
});

volumeTest('what a store that drops out of a scrub left unchecked is not called safe', {}, async (volume) => {
  const countMissing = await loseUnits(volume);
  const onProgress = () => (volume.stores[0].fault = 'unavailable');
  assert.equal((await volume.drive.scrub({ repair: true }, { onProgress })).health, 'degraded');
  await volume.reopen({ access: 'read' });
  volume.stores[0].fault = null;
  assert.equal((await volume.drive.status()).health, 'degraded');
  await volume.reopen();
  await volume.sync();
  assert.equal(await countMissing(), 0);
  assert.equal((await volume.drive.status()).health, 'safe');
});

volumeTest('a file that a scrub found lost is named after a recovery too', {}, async (volume) => {
  await volume.write('file', STRIPE_BYTES);
  await volume.sync();
  for (const { name } of (await volume.unitsOf('file')).slice(0, 3))
    for (const store of volume.stores) store.objects.delete(name);
  await volume.reopen({ access: 'read' });
  assert.deepEqual((await volume.drive.scrub({})).lost, ['file']);
  await volume.reopen();
  await volume.drive.close();
  assert.deepEqual((await (await volume.recover('heir')).drive.status()).lost, ['file']);
});
