import assert from 'node:assert/strict';
import { STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const oneOfTwo = { stores: 2, create: () => ({ k: 1, n: 2 }), open: { background: false } };

volumeTest('a stripe counts as repaired only if it has gained a unit', oneOfTwo, async (volume) => {
  await volume.write('file', STRIPE_BYTES);
  await volume.sync();
  volume.stores[0].fault = 'unplugged';
  await volume.write('short', STRIPE_BYTES);
  await volume.sync('degraded');
  const { health, repairedStripes } = await volume.drive.scrub({ repair: true });
  assert.deepEqual({ health, repairedStripes }, { health: 'degraded', repairedStripes: 0 });

  volume.stores[0].fault = null;
  const mended = await volume.drive.scrub({ repair: true });
  assert.equal(mended.health, 'safe');
  assert.ok(mended.repairedStripes >= 3);
});
