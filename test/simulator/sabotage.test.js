/** The simulator must fail a volume that lacks one of its defences. */
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Updates } from '../../dist/src/files/following/updates.js';
import { LostChanges } from '../../dist/src/files/mending/lost-changes.js';
import { Ballast } from '../../dist/src/pool/ballast.js';
import { Copies } from '../../dist/src/replica/copies.js';
import { Follower } from '../../dist/src/replica/following/follower.js';
import { HeadWatch } from '../../dist/src/replica/head-watch.js';
import { Verifier } from '../../dist/src/upkeep/verifier.js';
import { simulate } from './simulation.js';

/** It starts at a seed that is known to fail, to save time. */
async function trySeeds(first, options) {
  for (let seed = first; seed < first + 40; seed++) await simulate(seed, options);
}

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
  await assert.rejects(trySeeds(5, { onOpen }), /Seed \d+ fails: .*A stripe needs \d/);
});

/** Each takes away one of the defences, as a fault in the code would. */
const SABOTAGE = [
  ['takeTurns', Copies, 'has', () => true, /no readable state|A stripe needs/, 31],
  ['damageJournal', LostChanges, 'noteLost', () => undefined, /lost changes|wrong bytes|deep-equal|ENOENT/, 56],
  [
    'damageManyRecords',
    Verifier,
    'sampleReplica',
    async () => undefined,
    /no readable state|strictly equal|A stripe needs/,
    2,
  ],
  ['meetFork', HeadWatch, 'forkIn', () => null, /holds a fork was written to/],
  ['fillAndDelete', Ballast, 'wantedUnits', () => 0, /did not give the room back/, 10],
];

for (const [mishap, part, method, stub, failure, first = 1] of SABOTAGE) {
  test(`${mishap} is failed by a volume without ${part.name}.${method}`, async (t) => {
    t.mock.method(part.prototype, method, stub);
    await assert.rejects(trySeeds(first, { mishap }), failure);
  });
}

for (const [part, method, failure, first] of [
  [Follower, 'catchUp', /A stripe needs|follower is behind/, 105],
  [Updates, 'entryChanged', /has not told of/, 5],
]) {
  test(`a follower without ${part.name}.${method} is caught`, async (t) => {
    t.mock.method(part.prototype, method, () => undefined);
    await assert.rejects(trySeeds(first), failure);
  });
}
