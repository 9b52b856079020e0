import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { describe, it } from 'node:test';
import { objectName, StoreError } from '../../dist/stores/store.js';
import { get, memoryStores, objectCount, PAYLOAD_BYTES, put, remove } from '../support/scar-stores.js';

const oldContent = Buffer.from('old');
const newContent = Buffer.from('new');
const pairsOf = (stores) => stores.map((left) => stores.filter((store) => store !== left));

/** What a power cut makes of a change that was not flushed. */
const FATES = {
  kept: () => {},
  undone: (objects, name, before) => (before ? objects.set(name, before) : objects.delete(name)),
  torn: (objects, name) => objects.has(name) && objects.set(name, Buffer.alloc(100)),
};

/** Runs `work` on stores that all lose power at their `limit`th change or flush. False if it never came. */
async function cutPower(stores, limit, fate, work) {
  let steps = 0;
  const requirePower = () => {
    if (steps >= limit) throw new StoreError('unavailable', 'The power is off.');
  };
  const unflushed = stores.map(() => new Map());
  const doomed = stores.map((store, index) => {
    const change = (tokens) => {
      steps++;
      requirePower();
      for (const name of tokens.map(objectName)) {
        if (!unflushed[index].has(name)) unflushed[index].set(name, store.objects.get(name));
      }
    };
    return {
      get: async (token, into) => requirePower() ?? store.get(token, into),
      put: async (token, unit) => change([token]) ?? store.put(token, unit),
      delete: async (tokens) => change(tokens) ?? store.delete(tokens),
      flush: async () => change([]) ?? unflushed[index].clear(),
    };
  });
  const returned = await work(doomed).then(
    () => true,
    (error) => void assert.match(error.message, /power is off/),
  );
  for (const [index, changes] of unflushed.entries()) {
    for (const [name, before] of changes) fate(stores[index].objects, name, before);
  }
  return { wasCut: steps >= limit, returned };
}

describe('a power cut at any step', () => {
  for (const [what, fate] of Object.entries(FATES)) {
    it(`of a replace, with unflushed changes ${what}, leaves old or new on any k stores and leaks nothing`, async () => {
      const outcomes = new Set();
      for (let limit = 1, wasCut = true; wasCut; limit++) {
        const stores = memoryStores(3);
        await put(stores, oldContent);
        const result = await cutPower(stores, limit, fate, (doomed) => put(doomed, newContent, { replace: true }));
        wasCut = result.wasCut;
        for (const pair of pairsOf(stores)) {
          const found = String(await get(pair));
          assert.ok(found === 'new' || (found === 'old' && !result.returned), `${found} after step ${limit}`);
          outcomes.add(found);
        }
        await remove(stores);
        assert.equal(objectCount(stores), 0, `step ${limit}`);
      }
      assert.deepEqual([...outcomes], ['old', 'new']);
    });
  }

  it('of a delete leaves what a second delete removes', async () => {
    for (let limit = 1, wasCut = true; wasCut; limit++) {
      const stores = memoryStores(3);
      await put(stores, oldContent, { decoys: 1 });
      ({ wasCut } = await cutPower(stores, limit, FATES.undone, remove));
      if (wasCut) await remove(stores);
      assert.equal(objectCount(stores), 0);
    }
  });
});

describe('a put that does not finish', () => {
  const long = randomBytes(20 * PAYLOAD_BYTES);

  it('many times over still lets the next one through, which clears up', async () => {
    const stores = memoryStores(3);
    await put(stores, oldContent);
    for (const limit of [130, 60, 9, 9, 9, 30]) {
      const replace = (doomed) => put(doomed, long, { replace: true, decoys: 32 });
      assert.ok((await cutPower(stores, limit, FATES.kept, replace)).wasCut);
      assert.deepEqual(await get(stores), oldContent);
    }
    await put(stores, newContent, { replace: true });
    assert.deepEqual([await get(stores), objectCount(stores)], [newContent, 6]);
  });

  it('for a full store, a broken source or an abort takes back what it wrote', async () => {
    const stores = memoryStores(3);
    await put(stores, oldContent);
    const stop = new AbortController();
    const mishaps = [
      () => assert.fail('unreadable'),
      () => Object.assign(stores[1], { fault: 'full' }),
      () => stop.abort(),
    ];
    for (const mishap of mishaps) {
      function* source() {
        yield long;
        mishap();
        yield long;
      }
      await assert.rejects(put(stores, source(), { replace: true, decoys: 32, signal: stop.signal }));
      stores[1].fault = null;
      assert.deepEqual([await get(stores), objectCount(stores)], [oldContent, 6]);
    }
  });

  it('because another overtakes it gives way to the later one', async () => {
    const stores = memoryStores(3);
    async function* slowly() {
      yield long;
      await put(stores, newContent);
      yield long;
    }
    await assert.rejects(put(stores, slowly(), { decoys: 32 }), { kind: 'busy' });
    assert.deepEqual([await get(stores), objectCount(stores)], [newContent, 6]);
  });
});

it('a store that missed a replace does not bring the old content back', async () => {
  const stores = memoryStores(4);
  await put(stores, oldContent, { k: 1 });
  await put(stores.slice(1), newContent, { replace: true, k: 3 });
  assert.deepEqual(await get(stores), newContent);
  await assert.rejects(get(stores.slice(0, 3)), { kind: 'unreadable' });
});
