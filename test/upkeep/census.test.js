import assert from 'node:assert/strict';
import { takeCensus } from '../../dist/src/upkeep/census.js';
import { STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const inLargerPool = { stores: 7, create: () => ({ k: 3, n: 5 }), open: { background: false } };

volumeTest('counting stripes by groups gives what counting them one by one does', inLargerPool, async (volume) => {
  const { context, refresh } = volume.running.volume.parts;
  await volume.write('file', 40 * STRIPE_BYTES);
  await volume.sync();
  const [short] = context.keyList.stripes.placed();
  context.keyList.stripes.put({ ...short, holders: short.holders.with(0, -short.holders[0]) });
  const degraded = [];
  for (const store of volume.stores.slice(0, 4)) {
    const [quick, full] = [await takeCensus(context), await takeCensus(context, new Map())];
    assert.deepEqual({ ...quick, unreadable: quick.unreadable.size }, { ...full, unreadable: full.unreadable.size });
    degraded.push(quick.degradedStripes + quick.unreadableStripes);
    store.fault = 'unplugged';
    await refresh();
  }
  assert.ok(degraded[1] > degraded[0], `${degraded}`);
});
