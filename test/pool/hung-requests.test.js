/** Requests that go past a store's holder have a time limit too. */
import assert from 'node:assert/strict';
import { StoreError } from '../../dist/stores/store.js';
import { auditPool } from '../support/pool-audit.js';
import { remoteStores, volumeTest } from '../support/virtual-volume.js';

const never = () => new Promise(() => undefined);
const backendOf = (volume) => [...volume.running.volume.parts.context.pool.stores.values()][0].store();
const replace = (backend, name, value) => Object.defineProperty(backend, name, { value });

volumeTest(
  'an upgrade ends if a store hangs as it gets its label',
  { create: () => ({ format: 1 }) },
  async (volume) => {
    const [store] = volume.stores;
    (await backendOf(volume)).writeLabel = () => {
      store.fault = 'hung';
      return never();
    };
    await assert.rejects(volume.drive.upgrade({}), /has not taken its new label/);
  },
);

volumeTest('a quick scrub ends if a listing hangs', {}, async (volume) => {
  await volume.write('file', 5000);
  await volume.sync();
  replace(await backendOf(volume), 'listing', { names: () => ({ [Symbol.asyncIterator]: () => ({ next: never }) }) });
  assert.match(JSON.stringify(await volume.drive.scrub({ quick: true })), /gave no listing/);
});

volumeTest('pruning ends if its deletes hang', {}, async (volume) => {
  replace(await backendOf(volume), 'listing', { names: () => [['0'.repeat(64)]], deleteNames: never });
  await assert.rejects(volume.drive.scrub({ prune: true }), /does not answer/);
});

volumeTest('a purge ends if a store does not say what it keeps', {}, async (volume) => {
  replace(await backendOf(volume), 'history', { isKept: never });
  await assert.rejects(volume.drive.purge(), /does not answer/);
});

volumeTest(
  'a remote store that is known to time out does not hold up later commands',
  { create: remoteStores },
  async (volume) => {
    const [backend, { clock }] = [await backendOf(volume), volume];
    const { readLabel } = backend;
    const timeOut = () => clock.sleep(29_000).then(() => Promise.reject(new StoreError('unavailable', 'it timed out')));
    backend.readLabel = timeOut;
    await volume.write('file', 5000);
    await volume.sync('degraded');
    const startMs = volume.running.environment.world.steadyMs();
    await volume.write('another', 5000);
    await volume.sync('degraded');
    assert.equal((await volume.drive.status()).health, 'degraded');
    const tookMs = volume.running.environment.world.steadyMs() - startMs;
    assert.ok(tookMs < 25_000, `${tookMs} ms on the virtual clock`);
    backend.readLabel = readLabel;
    await clock.sleep(29_000);
    await volume.sync();
  },
);

volumeTest('ballast is not counted on while a delete that was given up on may still take it', {}, async (volume) => {
  await volume.write('file', 5000);
  await volume.sync();
  const { ballast, context } = volume.running.volume.parts;
  const [holder] = context.pool.holders.values();
  const backend = await holder.site.store();
  const [remove, late] = [backend.delete, []];
  backend.delete = (tokens) => new Promise((resolve) => late.push(() => resolve(remove(tokens))));
  await ballast.clear(holder);
  backend.delete = remove;
  await volume.drive.sync();
  assert.equal(late.length, 1);
  late[0]();
  await volume.clock.sleep(100);
  await volume.sync();
  await auditPool(volume.running);
});
