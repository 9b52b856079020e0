import assert from 'node:assert/strict';
import { STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

volumeTest('a store that gets room in the course of a sync is completed by it', {}, async (volume) => {
  const [store] = volume.stores;
  store.fault = 'full';
  await volume.write('file', 2 * STRIPE_BYTES);
  await volume.sync('degraded');
  const { bulkMoves } = volume.running.volume.parts;
  const heal = bulkMoves.heal.bind(bulkMoves);
  bulkMoves.heal = (pace) => heal(pace).finally(() => Object.assign(store, { fault: null }));
  await volume.sync();
  assert.equal((await volume.unitsOf('file')).filter(({ name }) => store.isSound(name)).length, 2);
});
