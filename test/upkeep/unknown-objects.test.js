import assert from 'node:assert/strict';
import { volumeTest } from '../support/virtual-volume.js';

volumeTest("a lost machine's ballast is not called unknown, however much it laid", {}, async (volume) => {
  await volume.write('file', 100);
  await volume.sync();
  const { ballast, context } = volume.running.volume.parts;
  for (const holder of context.pool.holders.values()) await ballast.put(holder, ballast.of(holder).held, 200);
  await volume.running.stop();
  for (const store of volume.stores) store.lists = true;
  const heir = await volume.recover('heir', volume.stores, { access: 'take-over', background: false });
  assert.equal((await heir.drive.scrub({})).unknownObjects, 0);
});
