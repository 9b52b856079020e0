import assert from 'node:assert/strict';
import { tokenOf } from '../../dist/src/replica/trail.js';
import { auditPool } from '../support/pool-audit.js';
import { copyHome, restoreHome, UNIT_BYTES } from '../support/virtual-process.js';
import { PASSPHRASE, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const statesOf = ({ running }) => [...running.volume.parts.context.pool.holders.values()].map(({ state }) => state);

volumeTest('a read does not wait for stalled stores', {}, async (volume) => {
  await volume.write('file', 12 * STRIPE_BYTES);
  await volume.sync();
  for (const store of volume.stores.slice(0, 2)) store.fault = 'hung';
  const startMs = volume.clock.nowMs;
  await volume.assertFiles();
  assert.ok(volume.clock.nowMs - startMs < 500, `${volume.clock.nowMs - startMs} virtual ms`);
});

for (const fault of ['hung', 'unavailable', 'unplugged', 'read-only', 'full']) {
  volumeTest(`a store that was ${fault} comes back and is completed unaided`, {}, async (volume) => {
    volume.stores[1].fault = fault;
    await volume.write('file', 6 * STRIPE_BYTES);
    const { offline } = await volume.sync('degraded');
    assert.deepEqual(offline, [volume.stores[1].address]);
    await volume.clock.sleep(30_000);
    volume.stores[1].fault = null;
    await volume.clock.sleep(90_000);
    assert.deepEqual(statesOf(volume), Array(5).fill('online'));
    await auditPool(volume.running);
    await volume.assertFiles(await volume.recover('new', volume.stores.slice(0, 3)));
  });
}

volumeTest('deletions owed to an offline store outlast a restart', {}, async (volume) => {
  await volume.write('file', 6 * STRIPE_BYTES);
  await volume.sync();
  const [away] = volume.stores;
  const owed = (await volume.unitsOf('file')).filter(({ store }) => store === away.address);
  away.fault = 'unplugged';
  volume.remove('file');
  await volume.reopen();
  assert.equal(owed.filter(({ name }) => away.objects.has(name)).length, 6);
  away.fault = null;
  await volume.clock.sleep(90_000);
  await auditPool(volume.running);
});

const LIMIT_BYTES = 20 * STRIPE_BYTES;

volumeTest(
  'without a quorum writes wait in the journal up to its limit',
  { open: { journalLimitBytes: LIMIT_BYTES } },
  async (volume) => {
    for (const store of volume.stores.slice(0, 2)) store.fault = 'unavailable';
    const refusal = await volume.fill('file', STRIPE_BYTES);
    assert.equal(refusal.code, 'EIO');
    assert.match(refusal.message, /journal is at its limit.*needs 4 stores/);
    const { pendingBytes } = await volume.sync('waiting');
    assert.ok(pendingBytes >= 0.8 * LIMIT_BYTES && pendingBytes <= 2 * LIMIT_BYTES, `${pendingBytes} bytes wait`);
    await volume.running.stop();
    volume.running = await volume.spawn().open(PASSPHRASE);
    await volume.assertFiles();
    for (const store of volume.stores) store.fault = null;
    await volume.clock.sleep(60_000);
    await volume.assertFiles(await volume.recover('new', volume.stores.slice(0, 3)));
  },
);

const withSettings = (coding, settings) => (stores) => ({
  ...coding,
  stores: stores.map(({ address }, index) => ({ address, ...settings[index] })),
});

volumeTest(
  'stores take units by weight',
  { stores: 3, create: withSettings({ k: 1, n: 1 }, [{ weight: 1 }, { weight: 3 }, { weight: 6 }]) },
  async (volume) => {
    await volume.write('file', 600 * (UNIT_BYTES - 16));
    await volume.sync();
    const units = await volume.unitsOf('file');
    for (const [index, share] of [0.1, 0.3, 0.6].entries()) {
      const held = units.filter(({ store }) => store === volume.stores[index].address).length;
      assert.ok(Math.abs(held / units.length - share) < 0.06, `${held} of ${units.length}`);
    }
  },
);

const DOMAINS = ['a', 'a', 'a', 'b', 'b', 'c'].map((domain) => ({ domain }));

volumeTest(
  'a failure domain holds one unit of a stripe, and may be lost whole',
  { stores: 6, create: withSettings({ k: 2, n: 3 }, DOMAINS) },
  async (volume) => {
    await volume.write('file', 30 * STRIPE_BYTES);
    await volume.sync();
    for (const { units } of (await volume.drive.locate('file')).stripes) {
      assert.deepEqual(units.map(({ store }) => DOMAINS[store.at(-1)].domain).sort(), ['a', 'b', 'c']);
    }
    await volume.assertFiles(await volume.recover('new', volume.stores.slice(3)));
  },
);

volumeTest('a write is durable after 5 s while closing waits for hung stores', {}, async (volume) => {
  await volume.write('file', 100);
  for (const store of volume.stores) store.fault = 'hung';
  const closing = volume.drive.close();
  await volume.clock.sleep(5000);
  const home = volume.running.die(true);
  await closing;
  restoreHome(volume.running.home, home);
  for (const store of volume.stores) store.fault = null;
  await volume.assertFiles(await volume.spawn().open(PASSPHRASE));
});

volumeTest('what a scrub has pruned stays gone after a power cut', {}, async (volume) => {
  const [store] = volume.stores;
  store.lied = true;
  for (let count = 0; count < 20; count++)
    store.objects.set(volume.random.bytes(32).toString('hex'), Buffer.alloc(UNIT_BYTES));
  assert.equal((await volume.drive.scrub({ prune: true })).unknownObjects, 20);
  store.cutPower();
  await auditPool(volume.running);
});

volumeTest('a put that was given up on is not deleted before it arrives', {}, async (volume) => {
  const pool = [...volume.running.volume.parts.context.pool.stores.values()];
  const backend = await pool.find(({ name }) => name === volume.stores[0].address).store();
  const { put } = backend;
  await volume.write('first', STRIPE_BYTES);
  await volume.sync();
  backend.put = (token, unit) => {
    backend.put = put;
    volume.stores[0].fault = 'hung';
    volume.clock.after(25_000, () => Object.assign(volume.stores[0], { fault: null }));
    return volume.clock.sleep(100_000).then(() => put(token, unit));
  };
  await volume.write('second', STRIPE_BYTES);
  await volume.clock.sleep(130_000);
  await volume.sync();
  await auditPool(volume.running);
});

volumeTest('setting the clock back delays neither the journal, the pool nor a return', {}, async (volume) => {
  await volume.write('before', 100);
  volume.stores[0].fault = 'unavailable';
  await volume.clock.sleep(1000);
  volume.running.clockErrorMs = -3_600_000;
  await volume.write('after', 100);
  await volume.clock.sleep(5000);
  const copy = volume.spawn(
    'copy',
    volume.stores.map((store) => store.clone()),
  );
  restoreHome(copy.home, copyHome(volume.running.home));
  await volume.assertFiles(await copy.open(PASSPHRASE, { access: 'read' }));
  volume.stores[0].fault = null;
  await volume.clock.sleep(25_000);
  assert.deepEqual(statesOf(volume), Array(5).fill('online'));
  await volume.assertFiles(await volume.recover('new'));
});

volumeTest('a dead store with no spare is left behind by lowering n', {}, async (volume) => {
  await volume.write('file', 6 * STRIPE_BYTES);
  await volume.sync();
  const [dead, ...others] = volume.stores;
  dead.fault = 'unplugged';
  await assert.rejects(volume.drive.removeStore(dead.address), /lower n with `scarfs store set -n N`/);
  await volume.drive.setCoding({ n: 4 });
  await volume.drive.removeStore(dead.address);
  assert.equal((await volume.drive.status()).health, 'safe');
  await volume.assertFiles(await volume.recover('new', others.slice(1)));
});

volumeTest('lowering n lets the writes land that waited for dead stores', {}, async (volume) => {
  for (const store of volume.stores.slice(3)) store.fault = 'unplugged';
  await volume.write('file', 100);
  await volume.sync('waiting');
  await volume.drive.setCoding({ n: 3 });
  await volume.assertFiles(await volume.recover('new', volume.stores.slice(0, 3)));
});

volumeTest(
  'a store that is removed while files change keeps nothing',
  { stores: 6, create: () => ({ k: 3, n: 5 }) },
  async (volume) => {
    const [leaving] = volume.stores;
    let removed = false;
    const removing = volume.drive.removeStore(leaving.address).finally(() => (removed = true));
    for (let index = 0; !removed; index++) {
      await volume.write(`empty-${index}`, 0);
      await volume.clock.sleep(1);
    }
    await removing;
    assert.deepEqual([leaving.label, leaving.objects.size], [null, 0]);
  },
);

volumeTest('a stripe that lands after a change of k has ended is recoded too', {}, async (volume) => {
  const ino = await volume.write('file', 2 * STRIPE_BYTES);
  await volume.sync();
  const { repacker, scatter, context } = volume.running.volume.parts;
  const { put } = scatter;
  scatter.put = async (...request) => {
    scatter.put = put;
    await volume.drive.setCoding({ k: 2 });
    return scatter.put(...request);
  };
  await repacker.repack([...context.keyList.extents.within(ino, 0, 1)]);
  assert.equal(context.coding.recoding, true);
  await volume.clock.sleep(120_000);
  assert.deepEqual([...context.keyList.stripes.codedOtherThan(2, 5)], []);
  await volume.assertFiles(await volume.recover('new', volume.stores.slice(3)));
});

volumeTest('one hung put on a busy store does not hold a sync for long', {}, async (volume) => {
  await volume.write('first', STRIPE_BYTES);
  await volume.sync();
  const backend = await [...volume.running.volume.parts.context.pool.stores.values()][0].store();
  const { put } = backend;
  backend.put = () => new Promise(() => Object.assign(backend, { put }));
  await volume.write('second', STRIPE_BYTES);
  const startMs = volume.clock.nowMs;
  let waitedMs;
  volume.drive.sync().then(() => (waitedMs = volume.clock.nowMs - startMs));
  while (waitedMs === undefined) await volume.read('first').then(() => volume.clock.sleep(100));
  assert.ok(waitedMs < 40_000, `${waitedMs} virtual ms`);
});

for (const errorMs of [3.2e10, -3.2e10]) {
  const open = { rekey: { everyMs: 86_400_000 } };
  volumeTest(
    `a clock that jumps by ${errorMs} ms and is put right upsets no move or deletion`,
    { open },
    async (volume) => {
      for (const name of ['read', 'unread', 'deleted']) await volume.write(name, STRIPE_BYTES);
      await volume.sync();
      const [read, unread] = [await volume.unitsOf('read'), await volume.unitsOf('unread')];
      volume.running.clockErrorMs = errorMs;
      await volume.read('read');
      volume.remove('deleted');
      await volume.clock.sleep(8000);
      volume.running.clockErrorMs = 0;
      await volume.clock.sleep(1000);
      assert.deepEqual(await volume.unitsOf('read'), read);
      await volume.clock.sleep(150_000);
      assert.notDeepEqual(await volume.unitsOf('read'), read);
      assert.deepEqual(await volume.unitsOf('unread'), unread);
      await auditPool(volume.running);
    },
  );
}

volumeTest(
  'what was put off by a clock that was ahead at the last mount is not put off for good',
  {},
  async (volume) => {
    await volume.write('file', STRIPE_BYTES);
    await volume.drive.close();
    const ahead = await Object.assign(volume.spawn(), { clockErrorMs: 3.2e10 }).open(PASSPHRASE);
    await volume.read('file', ahead);
    await ahead.drive.close();
    await volume.reopen();
    const before = await volume.unitsOf('file');
    await volume.clock.sleep(180_000);
    assert.notDeepEqual(await volume.unitsOf('file'), before);
  },
);

volumeTest(
  'a disk that is away for a part of the search for its heads is not taken for rolled back',
  {},
  async (volume) => {
    for (const name of ['one', 'two']) {
      await volume.write(name, 100);
      await volume.sync();
    }
    const { publisher, context } = volume.running.volume.parts;
    const holder = context.pool.holders.get(1);
    const backend = await holder.site.store();
    const { generation } = publisher.watch.confirmed;
    const newest = [...publisher.wanted(), ...publisher.twins()].filter(
      ({ number, level }) => level === 0 && number === generation,
    );
    const hidden = new Set(newest.map((pin) => tokenOf(pin, holder).toString('hex')));
    const { get } = backend;
    backend.get = async (token, into) => (hidden.delete(token.toString('hex')) ? 'absent' : get(token, into));
    publisher.pins.forget(holder);
    await volume.sync();
    assert.equal(hidden.size, 0);
    assert.doesNotMatch(volume.running.messages.join(), /rolled back/);
  },
);
