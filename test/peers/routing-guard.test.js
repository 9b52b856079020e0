import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { test } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { LookupCache } from '../../dist/stores/swarm/lookup-cache.js';
import { guardedLookup, MAX_KEPT_BITS, obfuscate, sharedBits } from '../../dist/stores/swarm/routing-guard.js';

const RESULT_SIZE = 20;
const numberOf = (bytes) => BigInt(`0x${bytes.toString('hex')}`);

/** A seeded network whose lookups are exact. It ranks with big integers, apart from the guard's own code. */
function simulated(size) {
  let counter = 0;
  const randomBytes = () => createHash('sha256').update(`${size} ${counter++}`).digest();
  const nodes = Array.from({ length: size }, randomBytes).map((id) => ({ id, number: numberOf(id) }));
  const rank = (bytes) => {
    const point = numberOf(bytes);
    return nodes.toSorted((left, right) => ((left.number ^ point) < (right.number ^ point) ? -1 : 1));
  };
  const targets = [];
  const lookup = async (target) => {
    targets.push(target);
    return { nodes: rank(target).slice(0, RESULT_SIZE).reverse(), whole: size < RESULT_SIZE };
  };
  return { rank, targets, guard: { lookup, randomBytes, wanted: 11 } };
}

test('an obfuscated id keeps just the leading bits asked for', () => {
  for (let keptBits = 0; keptBits <= MAX_KEPT_BITS; keptBits++) {
    assert.equal(
      numberOf(obfuscate(Buffer.alloc(32), keptBits, Buffer.alloc(32, 0xff))),
      2n ** BigInt(256 - keptBits) - 1n,
    );
    assert.equal(
      numberOf(obfuscate(Buffer.alloc(32, 0xff), keptBits, Buffer.alloc(32))),
      2n ** 256n - 2n ** BigInt(256 - keptBits),
    );
  }
});

test("whatever is accepted are the token's true nearest nodes, and unsafe lookups are retried", async () => {
  for (const size of [1, 19, 20, 30, 1000]) {
    const { rank, targets, guard } = simulated(size);
    for (let round = 0; round < 60; round++) {
      const token = guard.randomBytes();
      targets.length = 0;
      const { nodes, lookups, keptBits } = await guardedLookup(token, { ...guard, keptBits: round % 10 });
      assert.ok(nodes.length >= Math.min(size, guard.wanted));
      assert.deepEqual(nodes, rank(token).slice(0, nodes.length));
      assert.equal(lookups, targets.length);
      for (const target of targets) assert.ok(sharedBits(target, token) < keptBits + 20);
      if (size === 1000 && round % 10 === 0 && sharedBits(targets[0], token) < 4) assert.ok(lookups > 1);
    }
  }
});

test('lookups that stay unsafe end in an error, not in the token', async () => {
  const { guard } = simulated(1);
  const token = guard.randomBytes();
  const shown = [];
  const lookup = async (target) => {
    shown.push(sharedBits(target, token));
    return { nodes: [{ id: target }], whole: false };
  };
  await assert.rejects(guardedLookup(token, { ...guard, lookup }), { fault: 'unavailable' });
  assert.ok(shown.length > 1 && Math.max(...shown) < MAX_KEPT_BITS + 20);
});

test('the cache gives true answers from few lookups, and renews them in the background', async () => {
  const { rank, targets, guard } = simulated(30);
  let nowMs = 0;
  const cache = new LookupCache({ ...guard, wanted: 16 }, () => nowMs);
  const tokens = Array.from({ length: 1000 }, guard.randomBytes);
  const answers = await Promise.all(tokens.map((token) => cache.nearest(token)));
  for (const [index, nodes] of answers.entries()) assert.deepEqual(nodes, rank(tokens[index]).slice(0, nodes.length));
  assert.ok(targets.length <= 32, `${targets.length} lookups`);

  targets.length = 0;
  await cache.nearest(tokens[0]);
  assert.equal(targets.length, 0);
  nowMs += 11_000;
  await cache.nearest(tokens[0]);
  await nextTurn();
  await cache.nearest(tokens[0]);
  assert.equal(targets.length, 1);
});
