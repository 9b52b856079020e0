import assert from 'node:assert/strict';
import { PASSPHRASE, volumeTest } from '../support/virtual-volume.js';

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
