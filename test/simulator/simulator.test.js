import assert from 'node:assert/strict';
import { test } from 'node:test';
import { runSeeds } from './seeds.js';
import { SHORT_SEEDS as SEEDS, simulate } from './simulation.js';

test(`${SEEDS} seeds lose nothing and leak nothing`, async (t) => {
  const results = [];
  await runSeeds({ first: 1, count: SEEDS, jobs: 2 }, (result) => results.push(result));
  assert.deepEqual(
    results.flatMap(({ failure }) => failure ?? []),
    [],
  );
  const crashes = results.reduce((sum, result) => sum + result.crashes, 0);
  assert.ok(crashes >= SEEDS);
  assert.ok(results.reduce((sum, result) => sum + result.followerReads, 0) >= SEEDS / 4);
  t.diagnostic(`${crashes} crashes checked`);
});

test('a seed takes the same steps each time', async () => {
  const first = await simulate(3);
  assert.notEqual((await simulate(4)).digest, first.digest);
  assert.deepEqual(await simulate(3), first);
});

test('seeds beyond the short ones pass too', async () => {
  for (const seed of [283, 446]) assert.ok((await simulate(seed)).steps > 0);
});
