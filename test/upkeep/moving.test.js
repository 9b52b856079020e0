import assert from 'node:assert/strict';
import { auditPool } from '../support/pool-audit.js';
import { UNIT_BYTES } from '../support/virtual-process.js';
import { STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const DAY_MS = 86_400_000;

async function countUnmoved(volume, before) {
  const now = new Set((await volume.unitsOf('file')).map(({ name }) => name));
  return before.filter(({ name }) => now.has(name)).length;
}

volumeTest('a move waits rather than leave a stripe with fewer units', {}, async (volume) => {
  await volume.write('file', 6 * STRIPE_BYTES);
  await volume.sync();
  const before = await volume.unitsOf('file');
  for (const fault of ['unavailable', 'full', 'read-only']) {
    volume.stores[2].fault = fault;
    await volume.read('file');
    await volume.clock.sleep(70_000);
    assert.deepEqual(
      await volume.drive.rekey({ paths: ['file'] }).then(({ moved, waiting }) => [moved, waiting]),
      [0, 6],
    );
    assert.deepEqual(await volume.unitsOf('file'), before);
  }
  volume.stores[2].fault = null;
  await volume.clock.sleep(150_000);
  assert.equal(await countUnmoved(volume, before), 0);
  assert.equal((await volume.unitsOf('file')).length, 30);
  await auditPool(volume.running);
});

volumeTest("rekeying stays within a store's daily budget, and goes on the next day", {}, async (volume) => {
  await volume.write('file', 10 * STRIPE_BYTES);
  await volume.sync();
  await volume.drive.setStore(volume.stores[0].address, { budgetBytesPerDay: 12 * UNIT_BYTES });
  const before = await volume.unitsOf('file');
  await volume.read('file');
  volume.running.volume.parts.cache.drop();
  await volume.clock.sleep(150_000);
  assert.equal(await countUnmoved(volume, before), 4 * 5);
  await volume.reopen();
  await volume.clock.sleep(70_000);
  assert.equal((await volume.drive.status()).movesWaitingForBudget, 4);
  await volume.clock.sleep(DAY_MS - (volume.clock.nowMs % DAY_MS) + 70_000);
  assert.equal(await countUnmoved(volume, before), 0);
});

volumeTest(
  'stripes move when they reach an age, and not before',
  { open: { rekey: { everyMs: 200_000 } } },
  async (volume) => {
    await volume.write('file', 4 * STRIPE_BYTES);
    await volume.sync();
    const before = await volume.unitsOf('file');
    await volume.clock.sleep(190_000);
    assert.equal(await countUnmoved(volume, before), 20);
    await volume.clock.sleep(130_000);
    assert.equal(await countUnmoved(volume, before), 0);
    await auditPool(volume.running);
    await volume.assertFiles();
  },
);

for (const pack of [true, false]) {
  volumeTest(
    `random overwrites end at no more than twice the space, packing ${pack ? 'on' : 'off'}`,
    { create: () => ({ pack }) },
    async (volume) => {
      const stripes = 40;
      const ino = await volume.write('file', stripes * STRIPE_BYTES);
      await volume.sync();
      const content = volume.files.get('file');
      for (let count = 1; count <= 500; count++) {
        const [offset, bytes] = [volume.random.below(content.length - 2000), volume.random.bytes(2000)];
        await volume.running.fileSystem.write(ino, offset, bytes);
        bytes.copy(content, offset);
        if (count % 10 === 0) await volume.running.fileSystem.fsync(ino);
        await volume.clock.sleep(50);
      }
      await volume.clock.sleep(120_000);
      const ofReplica = [...volume.running.volume.parts.context.keyList.stripes.ofReplica()].length;
      const used = (volume.sum(({ objects }) => objects.size) - volume.ballastUnits) / 5 - ofReplica;
      assert.ok(used <= 2 * stripes, `${used} stripes hold ${stripes}`);
      await volume.assertFiles();
    },
  );
}
