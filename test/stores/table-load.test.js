import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { test } from 'node:test';
import {
  bucketAt,
  bucketCount,
  candidateBuckets,
  emptiestBucket,
  segmentsOf,
  slotCountOf,
} from '../../dist/stores/table/layout.js';
import {
  fullChance,
  noCollisionChance,
  SAFE_LOAD,
  safeSecretCount,
  safeUnitCount,
  secretLossChance,
  survivalBound,
} from '../../dist/stores/table/load.js';

const SALT = Buffer.alloc(16);
const tokenOf = (index) => createHash('sha256').update(`${index}`).digest();
const assertNear = (actual, expected) =>
  assert.ok(Math.abs(actual / expected - 1) < 1e-9, `${actual} is not ${expected}`);

test('buckets tile their segment, and stamps stay clear of slots', () => {
  const shape = { slotBytes: 5120, segmentEnds: [4, 90, 260, 2000].map((pages) => pages * 4096) };
  for (const [index, segment] of segmentsOf(shape).entries()) {
    let { stampsOffset, slotsOffset } = segment;
    for (let bucketIndex = 0; bucketIndex < bucketCount(segment); bucketIndex++) {
      const { slotCount, ...offsets } = bucketAt(segment, 5120, bucketIndex);
      assert.deepEqual(offsets, { stampsOffset, slotsOffset });
      assert.ok(slotCount <= 64);
      stampsOffset += slotCount * 64;
      slotsOffset += slotCount * 5120;
    }
    assert.ok(stampsOffset <= segment.slotsOffset);
    assert.equal(slotsOffset, shape.segmentEnds[index]);
  }
});

test('no put fails at the safe load under churn, also after growth', () => {
  const shape = { slotBytes: 4096, segmentEnds: [2 ** 24] };
  const usedByBucket = new Map();
  const held = [];
  let puts = 0;
  const put = () => {
    const candidates = candidateBuckets(shape, SALT, tokenOf(puts++));
    const bucket = emptiestBucket(
      candidates.map((run) => ({ ...run, freeCount: run.slotCount - (usedByBucket.get(run.stampsOffset) ?? 0) })),
    );
    assert.ok(bucket);
    usedByBucket.set(bucket.stampsOffset, bucket.slotCount - bucket.freeCount + 1);
    return bucket.stampsOffset;
  };
  for (const end of [2 ** 24 + 2 ** 19, 2 ** 25]) {
    shape.segmentEnds.push(end);
    while (held.length < safeUnitCount(slotCountOf(shape))) held.push(put());
    for (let round = 0; round < 8000; round++) {
      const victim = tokenOf(`victim ${puts}`).readUInt32BE() % held.length;
      usedByBucket.set(held[victim], usedByBucket.get(held[victim]) - 1);
      held[victim] = put();
    }
  }
  assert.ok(fullChance(SAFE_LOAD) < 1e-20);
  assert.equal(fullChance(1), 1);
});

test('the collision arithmetic agrees with cases worked out directly', () => {
  assertNear(noCollisionChance(365, 23, 1), 0.4927027656760146);
  assertNear(noCollisionChance(10, 2, 2), 0.9 * 0.8 * 0.7);
  assertNear(survivalBound(10, 2, { shares: 2, threshold: 1 }), 0.9 * 0.9 * 0.8);
  assert.equal(noCollisionChance(3, 2, 2), 0);
  assertNear(secretLossChance(10, 2, { shares: 3, threshold: 2 }), 0.19 ** 3 + 3 * 0.81 * 0.19 ** 2);
  const sharing = { shares: 12, threshold: 4 };
  const count = safeSecretCount(2 ** 18, 36, sharing, 1e-6);
  assert.ok(secretLossChance(2 ** 18, (count - 1) * 36, sharing) <= 1e-6);
  assert.ok(secretLossChance(2 ** 18, count * 36, sharing) > 1e-6);
});
