import assert from 'node:assert/strict';
import { StoreError } from '../../dist/stores/store.js';
import { PASSPHRASE, remoteStores, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const [MINUTE_MS, HOUR_MS] = [60_000, 3_600_000];
const LEAP_MS = 4 * MINUTE_MS;
const remote = { stores: 3, create: remoteStores };

/** Counts what reaches a store from now on. A flush is no request to a bucket. */
function countRequests(volume) {
  const counts = volume.stores.map(() => 0);
  return Promise.all(
    [...volume.running.volume.parts.context.pool.stores.values()].map(async (store) => {
      const [backend, index] = [await store.store(), volume.stores.findIndex(({ address }) => address === store.name)];
      for (const name of ['readLabel', 'writeLabel', 'put', 'putNew', 'get', 'delete', 'space']) {
        const request = backend[name];
        backend[name] = (...parameters) => {
          counts[index]++;
          return request(...parameters);
        };
      }
    }),
  ).then(() => counts);
}

async function settle(volume) {
  await volume.write('file', STRIPE_BYTES);
  await volume.sync();
  await volume.clock.sleep(MINUTE_MS + 5000);
}

/** A day of ticks would take minutes, so the time leaps between them. A request at each leap is over 300 a day. */
async function idle(volume, durationMs, afterLeap = () => {}) {
  const { world } = volume.running.volume.parts.context;
  for (let leftMs = durationMs; leftMs > 0; leftMs -= LEAP_MS) {
    const aheadMs = world.steadyMs() - volume.clock.nowMs + LEAP_MS;
    world.steadyMs = () => volume.clock.nowMs + aheadMs;
    await volume.clock.sleep(1000);
    await afterLeap();
  }
}

volumeTest('an idle mount that is monitored makes at most 300 requests a day to a store', remote, async (volume) => {
  await settle(volume);
  const counts = await countRequests(volume);
  await idle(volume, 24 * HOUR_MS, async () => assert.equal((await volume.drive.routineStatus()).health, 'safe'));
  for (const count of counts) assert.ok(count >= 96 && count <= 300, `${counts}`);
});

volumeTest('a store that stays away is asked ever less, and at once when it is needed', remote, async (volume) => {
  await settle(volume);
  volume.stores[0].fault = 'unavailable';
  await idle(volume, 2 * HOUR_MS);
  assert.equal((await volume.drive.routineStatus()).health, 'degraded');
  const counts = await countRequests(volume);
  await idle(volume, 4 * HOUR_MS);
  assert.ok(6 * Math.max(...counts) <= 300, `${counts}`);
  volume.stores[0].fault = null;
  await volume.clock.sleep(16_000);
  await volume.read('file');
  await volume.clock.sleep(3000);
  assert.equal((await volume.drive.routineStatus()).health, 'safe');
});

for (const [what, act] of [
  ['left alone', (volume) => idle(volume, 30 * MINUTE_MS)],
  ['read from', (volume) => volume.read('file')],
  ['deleted from', (volume) => volume.remove('file')],
]) {
  volumeTest(
    `an idle writer that was superseded and is ${what} notices, and deletes nothing`,
    remote,
    async (volume) => {
      await settle(volume);
      const [holder] = volume.running.volume.parts.context.pool.holders.values();
      const heir = volume.spawn('heir');
      await heir.recover(PASSPHRASE);
      await heir.open(PASSPHRASE, { access: 'take-over' });
      await heir.drive.close();
      // Trying a store that has refused takes a put and a delete.
      holder.refusals = { put: { fault: 'full', message: 'it was full' } };
      const writes = volume.sum((store) => store.writes);
      await volume.clock.sleep(MINUTE_MS);
      await act(volume);
      await volume.clock.sleep(2000);
      assert.equal(volume.running.volume.parts.context.role, 'superseded');
      await idle(volume, HOUR_MS);
      assert.equal(
        volume.sum((store) => store.writes),
        writes,
      );
    },
  );
}

volumeTest(
  'a reader fetches each pin once, and only the head unless it is asked for a verdict',
  remote,
  async (volume) => {
    await settle(volume);
    await volume.drive.close();
    const [store] = volume.stores;
    const before = store.calls.get;
    const { drive, volume: reader } = await volume.spawn().open(PASSPHRASE, { access: 'read' });
    assert.equal(store.calls.get - before, 1);
    assert.equal((await drive.status()).health, 'safe');
    const pins = store.calls.get - before - [...reader.parts.context.keyList.stripes.ofReplica()].length;
    assert.ok(pins <= 8, `${pins} pins`);
  },
);

volumeTest('a store that answers probes and fails every put is shown so until one succeeds', remote, async (volume) => {
  const backend = await [...volume.running.volume.parts.context.pool.stores.values()][0].store();
  const { put, putNew } = backend;
  backend.put = backend.putNew = () => Promise.reject(new StoreError('unavailable', 'it failed to write'));
  await volume.write('file', STRIPE_BYTES);
  await volume.clock.sleep(MINUTE_MS);
  assert.match((await volume.drive.status()).stores.map(({ problem }) => problem).join(), /failed to write/);
  Object.assign(backend, { put, putNew });
  await volume.clock.sleep(MINUTE_MS);
  await volume.sync();
});
