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
  t.diagnostic(`${crashes} crashes checked`);
});

test('a seed takes the same steps each time', async () => {
  const first = await simulate(3);
  assert.notEqual((await simulate(4)).digest, first.digest);
  assert.deepEqual(await simulate(3), first);
});

test("a delete moved ahead of the replica's commit is caught", async () => {
  const onOpen = ({ publisher, context: { keyList, pool } }) => {
    const publish = publisher.publish.bind(publisher);
    publisher.publish = async (...cut) => {
      for (const { holder, token } of [...keyList.garbage.all()]) {
        await pool.holders
          .get(holder)
          ?.delete([token])
          .catch(() => undefined);
      }
      await publish(...cut);
    };
  };
  const trySeeds = async () => {
    for (let seed = 1; seed <= 40; seed++) await simulate(seed, { onOpen });
  };
  await assert.rejects(trySeeds, /Seed \d+ fails: .*A stripe needs \d/);
});

test('seeds in which a change of master key meets a sync, or the anchors of one that was cut short', async () => {
  for (const seed of [283, 446]) assert.ok((await simulate(seed)).steps > 0);
});
