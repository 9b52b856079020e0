import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { constants, tmpdir } from 'node:os';
import { describe, it } from 'node:test';
import { setImmediate as turn } from 'node:timers/promises';
import { DirectoryStore } from '../../dist/stores/directory/directory-store.js';
import { NativeDisk } from '../../dist/stores/directory/native-disk.js';

const OPERATIONS = ['put', 'get', 'remove', 'syncFiles', 'findDevice', 'syncDevice', 'checkFiles'];
const { errno } = constants;

/** Stores over an addon that touches no disk, and whose results are set in `results`. */
function setUp(storeCount = 1) {
  const calls = [];
  const results = {};
  const disk = new NativeDisk({
    async run(number, _path, _label, names) {
      calls.push({ operation: OPERATIONS[number], names: names.split('\0').filter(Boolean) });
      await turn();
      return results[OPERATIONS[number]] ?? 0;
    },
  });
  const stores = Array.from({ length: storeCount }, () => new DirectoryStore(tmpdir(), disk));
  const made = (wanted) => calls.filter(({ operation }) => operation === wanted);
  return { stores, store: stores[0], results, made };
}

const putSome = (store, count) =>
  Promise.all(Array.from({ length: count }, () => store.put(randomBytes(32), Buffer.alloc(1))));
const sizes = (calls) => calls.map(({ names }) => names.length);

async function until(condition) {
  while (!condition()) await turn();
}

describe("a directory's flush", { timeout: 30_000 }, () => {
  it('syncs a handful of files singly, and nothing when nothing is new', async () => {
    const { store, made } = setUp();
    await putSome(store, 3);
    await store.flush();
    await store.flush();
    await store.delete([randomBytes(32)]);
    await store.flush();
    assert.deepEqual([sizes(made('syncFiles')), made('syncDevice')], [[3, 0], []]);
  });

  it('shares one syncfs among the stores of a device, but not one that began too early', async () => {
    const { stores, made, results } = setUp(5);
    const [late, ...early] = stores;
    const gate = {};
    results.syncDevice = new Promise((resolve) => Object.assign(gate, { resolve }));
    await Promise.all(early.map((store) => putSome(store, 20)));
    const flushes = early.map((store) => store.flush());
    await putSome(late, 20);
    flushes.push(late.flush());
    await until(() => made('findDevice').length === 5);
    await turn();
    assert.equal(made('syncDevice').length, 1);
    gate.resolve(0);
    await Promise.all(flushes);
    assert.deepEqual([made('syncDevice').length, sizes(made('checkFiles'))], [2, [20, 20, 20, 20, 20]]);
  });

  for (const [when, failing] of [
    ['is not to be trusted', { findDevice: -errno.ENOTSUP }],
    ['fails', { syncDevice: -errno.EIO }],
    ['reached another disk', { checkFiles: -errno.EXDEV }],
  ]) {
    it(`syncs each file where syncfs ${when}`, async () => {
      const { store, made, results } = setUp();
      Object.assign(results, failing);
      await putSome(store, 20);
      await store.flush();
      assert.deepEqual(sizes(made('syncFiles')), [20]);
    });
  }

  it('fails for every caller whose puts it held', async () => {
    const { store, results } = setUp();
    const gate = {};
    results.syncFiles = new Promise((resolve) => Object.assign(gate, { resolve }));
    await putSome(store, 2);
    const flushes = [store.flush(), store.flush()];
    await putSome(store, 1);
    flushes.push(store.flush());
    delete results.syncFiles;
    gate.resolve(-errno.EIO);
    await Promise.all(flushes.map((flush) => assert.rejects(flush, { fault: 'unavailable', message: /EIO/ })));
    await store.flush();
  });

  it('remembers its files while the folder is away', async () => {
    const { store, made, results } = setUp();
    await putSome(store, 2);
    results.syncFiles = -errno.ENOENT;
    await assert.rejects(store.flush());
    delete results.syncFiles;
    await store.flush();
    assert.deepEqual(sizes(made('syncFiles')), [2, 2]);
  });

  it('comes unasked after many puts, and tells the next caller if it failed', async () => {
    const { store, results } = setUp();
    for (let round = 0; round < 16; round++) await putSome(store, 1024);
    results.checkFiles = -errno.EIO;
    await assert.rejects(putSome(store, 1), /EIO/);
    delete results.checkFiles;
    await assert.rejects(store.flush(), /EIO/);
    await store.flush();
  });
});

describe('a failing disk', () => {
  it('has its errors classed', async () => {
    const { store, results } = setUp();
    const faults = { ENOSPC: 'full', EDQUOT: 'full', EROFS: 'read-only', EACCES: 'read-only', EIO: 'unavailable' };
    for (const [code, fault] of Object.entries(faults)) {
      results.put = -errno[code];
      await assert.rejects(putSome(store, 1), { fault });
    }
    results.get = -errno.EACCES;
    await assert.rejects(store.get(randomBytes(32), Buffer.alloc(1)), { fault: 'unavailable' });
  });

  it('ties up four threads when it hangs, and closing frees the rest', async () => {
    const { store, made, results } = setUp();
    results.put = new Promise(() => {});
    putSome(store, 4);
    const waiting = putSome(store, 50);
    await turn();
    await store.close();
    await assert.rejects(waiting, /closed/);
    assert.equal(made('put').length, 4);
  });
});
