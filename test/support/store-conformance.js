import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { describe, it } from 'node:test';
import { MAX_LABEL_BYTES, objectName, StoreError } from '../../dist/stores/store.js';

const newToken = () => randomBytes(32);

/**
 * The contract of stores/store.ts, for every kind of store.
 *
 * `makeStore(t)` gives a new, empty store without a label, and may clean up with `t.after`. The suite
 * closes it. Options: `unitSizeBytes`; `oneSize` for a store that takes units of that size only;
 * `refusesTakenNames` for one whose `putNew` can tell; and
 * `absentTokens`, the number of absent tokens to delete in one call.
 */
export function storeConformance(
  name,
  makeStore,
  { unitSizeBytes = 4096, oneSize = false, absentTokens = 2500, refusesTakenNames = false } = {},
) {
  const newUnit = () => randomBytes(unitSizeBytes);

  async function assertHolds(store, token, unit) {
    const into = Buffer.alloc(unit.length);
    assert.equal(await store.get(token, into), 'found');
    assert.ok(into.equals(unit), 'the bytes differ from those put');
  }

  async function assertAbsent(store, token) {
    assert.equal(await store.get(token, Buffer.alloc(unitSizeBytes)), 'absent');
  }

  async function putMany(store, count) {
    const entries = Array.from({ length: count }, () => [newToken(), newUnit()]);
    await Promise.all(entries.map(([token, unit]) => store.put(token, unit)));
    return entries;
  }

  function check(title, body, { labelled = true } = {}) {
    it(title, { timeout: 60_000 }, async (t) => {
      const store = await makeStore(t);
      try {
        store.bind?.(randomBytes(32));
        if (labelled) await store.writeLabel(randomBytes(56));
        await body(store);
      } finally {
        await store.close();
      }
    });
  }

  describe(`${name} keeps the store contract`, () => {
    check(
      'a label is written, replaced and deleted',
      async (store) => {
        assert.equal(await store.readLabel(), null);
        await store.deleteLabel();
        for (const sizeBytes of [56, MAX_LABEL_BYTES, 20]) {
          const label = randomBytes(sizeBytes);
          await store.writeLabel(label);
          assert.deepEqual(await store.readLabel(), label);
        }
        await store.deleteLabel();
        assert.equal(await store.readLabel(), null);
        await store.deleteLabel();
      },
      { labelled: false },
    );

    check('units are not disturbed by a change of label', async (store) => {
      const [entries] = await Promise.all([putMany(store, 8), store.writeLabel(randomBytes(56))]);
      await store.flush();
      for (const [token, unit] of entries) await assertHolds(store, token, unit);
    });

    check('a unit is readable before and after a flush, and others are absent', async (store) => {
      await store.flush();
      const [[token, unit]] = await putMany(store, 1);
      await assertHolds(store, token, unit);
      await store.flush();
      await assertHolds(store, token, unit);
      await assertAbsent(store, newToken());
    });

    check("the caller's buffers stay the caller's", async (store) => {
      const token = newToken();
      const around = randomBytes(unitSizeBytes + 20);
      const before = Buffer.from(around);
      await store.put(token, around.subarray(7, 7 + unitSizeBytes));
      assert.ok(around.equals(before));
      around.fill(0);
      await store.flush();
      assert.equal(await store.get(token, around.subarray(7, 7 + unitSizeBytes)), 'found');
      assert.ok(around.equals(before.fill(0, 0, 7).fill(0, 7 + unitSizeBytes)));
    });

    check('a get of another size finds nothing', async (store) => {
      const [[token, unit]] = await putMany(store, 1);
      for (const sizeBytes of [unitSizeBytes - 1, unitSizeBytes + 1, unitSizeBytes * 2]) {
        const result = await store.get(token, Buffer.alloc(sizeBytes));
        if (oneSize) assert.notEqual(result, 'found');
        else assert.equal(result, 'damaged');
      }
      await assertHolds(store, token, unit);
    });

    check('a second put replaces the first, and one delete removes both', async (store) => {
      const token = newToken();
      for (const factor of oneSize ? [1, 1] : [1, 1, 2, 1]) {
        const unit = randomBytes(unitSizeBytes * factor);
        await store.put(token, unit);
        await assertHolds(store, token, unit);
      }
      await store.delete([token]);
      await assertAbsent(store, token);
    });

    if (refusesTakenNames)
      check('a put of a new unit leaves alone one that is there', async (store) => {
        const [[taken, old]] = await putMany(store, 1);
        const [free, unit] = [newToken(), newUnit()];
        assert.deepEqual(await Promise.all([store.putNew(taken, unit), store.putNew(free, unit)]), [false, true]);
        await store.flush();
        await assertHolds(store, taken, old);
        await assertHolds(store, free, unit);
      });

    check('a deleted token can be put again', async (store) => {
      const [[token]] = await putMany(store, 1);
      await store.delete([token, token]);
      await store.flush();
      const unit = newUnit();
      await store.put(token, unit);
      await assertHolds(store, token, unit);
    });

    check('a delete takes thousands of absent tokens, and removes only what it names', async (store) => {
      const [first, last, kept] = await putMany(store, 3);
      await store.delete([]);
      await store.delete([first[0], ...Array.from({ length: absentTokens }, newToken), last[0]]);
      await store.flush();
      await assertAbsent(store, first[0]);
      await assertAbsent(store, last[0]);
      await assertHolds(store, ...kept);
      assert.notEqual(await store.readLabel(), null);
    });

    check('puts, gets, deletes and flushes run together', async (store) => {
      const live = async (index) => {
        const [[token, unit]] = await putMany(store, 1);
        if (index % 3 === 0) await store.flush();
        await assertHolds(store, token, unit);
        if (index % 2 === 0) return () => assertHolds(store, token, unit);
        await store.delete([token]);
        return () => assertAbsent(store, token);
      };
      const checks = await Promise.all(Array.from({ length: 48 }, (_, index) => live(index)));
      await store.flush();
      await Promise.all(checks.map((later) => later()));
    });

    check('space, warnings and a listing are truthful where the store has them', async (store) => {
      const space = await store.space();
      if (space !== null) {
        assert.ok(space.freeBytes >= 0 && space.freeBytes <= space.totalBytes);
        assert.equal(typeof space.device, 'string');
      }
      for (const warning of (await store.warnings?.()) ?? []) assert.equal(typeof warning, 'string');
      if (!store.listing) return;
      const listed = async (minBytes) => {
        const names = [];
        for await (const page of store.listing.names(minBytes)) names.push(...page);
        return names.sort();
      };
      const names = (await putMany(store, 5)).map(([token]) => objectName(token)).sort();
      assert.deepEqual(await listed(), names);
      assert.deepEqual([await listed(newUnit().length), await listed(newUnit().length + 1)], [names, []]);
      await store.listing.deleteNames([...names.slice(0, 2), 'label']);
      assert.deepEqual(await listed(), names.slice(2));
      assert.notEqual(await store.readLabel(), null);
    });

    check('calls under way settle when the store is closed', async (store) => {
      const puts = Promise.allSettled(Array.from({ length: 16 }, () => store.put(newToken(), newUnit())));
      await store.close();
      for (const { status, reason } of await puts) assert.ok(status === 'fulfilled' || reason instanceof StoreError);
    });
  });
}
