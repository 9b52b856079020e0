/** Nobody signs a label. */
import assert from 'node:assert/strict';
import { recoverWith, relabel } from '../support/old-keys.js';
import { PASSPHRASE, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const withCost = { stores: 3, create: () => ({ kdfCost: { memoryKiB: 64, passes: 1 } }) };

for (const salt of ['the same', 'another']) {
  volumeTest(
    `a label with a lower KDF cost and ${salt} salt is shown nothing that was derived at it`,
    withCost,
    async (volume) => {
      await volume.write('file', 100);
      await volume.drive.close();
      const askedOf = async (memoryKiB) => {
        const stores = volume.stores.map((store) => store.clone());
        relabel(stores[0], (label) => {
          label.writeUInt32BE(memoryKiB, 40);
          if (salt === 'another') label.fill(7, 24, 40);
        });
        const [asked, { objects }] = [new Set(), stores[0]];
        objects.has = (name) => asked.add(name) && Map.prototype.has.call(objects, name);
        // A wrong passphrase has every label tried.
        const running = volume.spawn(`heir-${memoryKiB}`, stores);
        await assert.rejects(running.recover('a wrong one'), { kind: 'wrong-passphrase' });
        const askedFirst = new Set(asked);
        const { warnings } = await running.recover(PASSPHRASE);
        assert.match(running.messages.join(), /KDF cost of 64 KiB and 1 pass, less than the default/);
        assert.equal(/labels disagree on the KDF cost/.test(warnings.join()), memoryKiB !== 64);
        return askedFirst;
      };
      assert.deepEqual(await askedOf(8), await askedOf(64));
    },
  );
}

const claimLater = (store) => relabel(store, (label) => label.writeUInt16BE(99, 6));

volumeTest(
  'one label that claims a later format stops writing alone, and its store can be removed',
  { stores: 4, create: () => ({ k: 2, n: 3 }) },
  async (volume) => {
    await volume.write('file', 5 * STRIPE_BYTES);
    await volume.drive.close();
    const [claimant] = volume.stores;
    claimLater(claimant);
    const { writes } = claimant;
    await assert.rejects(volume.spawn().open(PASSPHRASE), { kind: 'newer-format', message: /store remove/ });
    const { running, warnings } = await recoverWith(volume, PASSPHRASE, volume.stores.slice(0, 3));
    assert.match(warnings, /has format 99/);
    await volume.assertFiles(running);
    assert.equal((await running.drive.status()).health, 'degraded');

    volume.running = await volume.spawn().open(PASSPHRASE, { changesPool: true });
    assert.equal((await volume.drive.removeStore(claimant.address)).problem, null);
    await volume.reopen();
    await volume.sync();
    await volume.assertFiles();
    assert.equal(claimant.writes, writes);
  },
);

volumeTest('most labels that claim a later format stop a change of the pool too', { stores: 3 }, async (volume) => {
  await volume.drive.close();
  const writes = volume.sum((store) => store.writes);
  for (const store of volume.stores.slice(1)) claimLater(store);
  await assert.rejects(volume.spawn().open(PASSPHRASE, { changesPool: true }), { kind: 'newer-format' });
  claimLater(volume.stores[0]);
  await assert.rejects(volume.spawn().open(PASSPHRASE, { access: 'read' }), { kind: 'newer-format' });
  await assert.rejects(recoverWith(volume, PASSPHRASE), { kind: 'newer-format' });
  assert.equal(
    volume.sum((store) => store.writes),
    writes,
  );
});
