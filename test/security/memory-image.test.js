/** A process that is resumed twice from one memory image. The second run is a writer that is given the first one's draws. */
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { test } from 'node:test';
import { keyListOf, partsOf } from '../support/old-keys.js';
import { copyHome, restoreHome } from '../support/virtual-process.js';
import { PASSPHRASE, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

/** Returns a second process with the name, the run, the key-list and the unused draws of the one that is running. */
async function cloneOf(volume) {
  await volume.write('before', 6 * STRIPE_BYTES);
  await volume.sync();
  const first = partsOf(volume);
  await first.publisher.announce();
  first.durability.commit();
  restoreHome(join(volume.folder, 'image'), copyHome(volume.running.home));
  const clone = await volume.spawn('image').open(PASSPHRASE, { access: 'read', background: false });
  const { context, draws, publisher, replica, backlog } = clone.volume.parts;
  Object.assign(draws, { ...first.draws, world: context.world, open: new Set() });
  Object.assign(publisher, { me: first.publisher.me, term: first.publisher.term });
  Object.assign(replica.cutter, { run: first.replica.cutter.run });
  context.role = 'writer';
  backlog.mayShip = true;
  return clone;
}

const overwritten = (volume) => volume.stores.flatMap((store) => store.overwritten);

for (const tellsNew of [true, false]) {
  const create = (stores) => void stores.map((store) => Object.assign(store, { tellsNew }));
  const stores = tellsNew ? 'can' : 'cannot';
  volumeTest(
    `the second run sees the first one's head and puts nothing, on stores that ${stores} refuse a put`,
    { create },
    async (volume) => {
      const clone = await cloneOf(volume);
      await volume.write('first', 6 * STRIPE_BYTES);
      await volume.sync();
      const writes = volume.sum((store) => store.writes);
      await volume.write('second', 6 * STRIPE_BYTES, clone);
      volume.files.delete('second');
      assert.equal((await clone.drive.sync()).outcome, 'waiting');
      assert.equal(clone.volume.parts.context.role, 'superseded');
      assert.equal(
        volume.sum((store) => store.writes),
        writes,
      );
      await volume.assertFiles();
    },
  );
}

volumeTest(
  'an image that was taken in the middle of a burst looks at the heads too',
  { create: (stores) => void stores.map((store) => Object.assign(store, { tellsNew: false })) },
  async (volume) => {
    const clone = await cloneOf(volume);
    const { draws, scatter } = clone.volume.parts;
    draws.open.add(draws.next - 1);
    scatter.verifiedMs = volume.clock.nowMs;
    await volume.write('first', 6 * STRIPE_BYTES);
    await volume.sync();
    clone.clockErrorMs = 60_000;
    await volume.write('second', 6 * STRIPE_BYTES, clone);
    volume.files.delete('second');
    await volume.clock.sleep(3000);
    assert.deepEqual(overwritten(volume), []);
    await volume.assertFiles();
  },
);

volumeTest('units that no head names yet are neither replaced nor deleted by the other run', {}, async (volume) => {
  const clone = await cloneOf(volume);
  await volume.write('first', 3 * STRIPE_BYTES);
  await volume.clock.sleep(700);
  await volume.write('second', 3 * STRIPE_BYTES, clone);
  volume.files.delete('second');
  await volume.clock.sleep(700);
  assert.ok(clone.volume.parts.scatter.takenNames > 0);
  const reports = await Promise.all([volume.drive.sync(), clone.drive.sync()]);

  assert.deepEqual(overwritten(volume), []);
  assert.deepEqual(reports.map(({ outcome }) => outcome).sort(), ['synced', 'waiting']);
  await volume.assertFiles();
});

volumeTest('one draw never gives one key twice, even for one file', {}, async (volume) => {
  const clone = await cloneOf(volume);
  for (const running of [volume.running, clone]) {
    running.fileSystem.open(2, true);
    await running.fileSystem.write(2, 0, volume.random.bytes(STRIPE_BYTES));
    running.fileSystem.release(2);
  }
  await volume.clock.sleep(700);
  const newest = (keyList) => keyList.stripes.get([...keyList.extents.within(2, 0, 1)][0].stripe);
  const [first, second] = [keyListOf(volume), clone.volume.parts.context.keyList].map(newest);
  assert.notDeepEqual(first.locationKey, second.locationKey);
});

test('every request for random bytes goes to the kernel', () => {
  const script = `import { realWorld } from '${new URL('../../dist/src/world.js', import.meta.url)}';
    import { readFileSync } from 'node:fs';
    const reads = () => Number(/syscr: (\\d+)/.exec(readFileSync('/proc/self/io', 'utf8'))[1]);
    const before = reads();
    for (let count = 0; count < 100; count++) realWorld.randomBytes(12);
    console.log(reads() - before);`;
  assert.ok(Number(execFileSync(process.execPath, ['--input-type=module', '-e', script])) >= 100);
});
