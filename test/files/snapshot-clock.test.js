import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import fc from 'fast-check';
import { applyRetention } from '../../dist/src/files/retention.js';
import { judgeTimes } from '../../dist/src/files/snapshot-order.js';
import { makeVolume } from '../support/cli-volume.js';

process.env.TZ = 'UTC';
const DAY_MS = 86_400_000;
const START_MS = Date.UTC(2020, 0, 1, 12) + 1;

/** `days` are what the clock said, in the order of making. A snapshot is named by its place in that order. */
function kept(days, today, policy) {
  const nowMs = START_MS + today * DAY_MS;
  const made = days.map((day, index) => ({ name: index, createdMs: START_MS + day * DAY_MS, byClock: true }));
  const plan = applyRetention(judgeTimes(made, nowMs), policy, nowMs);
  assert.deepEqual(
    plan.map(({ name }) => name),
    [...days.keys()],
  );
  return plan.flatMap(({ name, keptBy }) => (keptBy.length > 0 ? name : []));
}

test('a snapshot dated in the future is kept, and displaces none', () => {
  const snapshots = ['2020-01-01', '2020-01-02', '2020-01-03', '2999-01-01'].map((name) => ({
    name,
    createdMs: Date.parse(name),
  }));
  for (const policy of [{ last: 2 }, { daily: 2 }]) {
    assert.deepEqual(
      applyRetention(snapshots, policy).map(({ keptBy }) => keptBy.length),
      [0, 1, 1, 1],
    );
  }
});

test('a snapshot made by a wrong clock keeps its place, and goes when the rules have passed it', () => {
  for (const wrong of [9000, -9000]) {
    assert.deepEqual(kept([1, 2, 3, wrong, 5], 5, { daily: 2 }), [2, 3, 4]);
    assert.deepEqual(kept([1, 2, wrong, 4, 5], 5, { daily: 2 }), [3, 4]);
    assert.deepEqual(kept([1, 2, wrong, 4, 5], 5, { last: 2 }), [3, 4]);
  }
  assert.deepEqual(kept([1, 2, 3, -9000], 5, { last: 2 }), [2, 3]);
  assert.deepEqual(kept([1, 2, 3, -9000], -9000, { daily: 2 }), [0, 1, 2, 3]);
});

test('a clock that was wrong for longer than it was right costs no old snapshot', () => {
  assert.deepEqual(kept([-10, 1, -9000, -8999, -8998, 5], 5, { yearly: 2 }), [0, 4, 5]);
});

test('whenever and however far the clock jumped for a few snapshots, nothing goes that a right clock would have kept', () => {
  const count = fc.nat(6);
  const policies = fc.record({ last: count, daily: count, weekly: count, monthly: count });
  const jumps = fc.tuple(
    fc.integer({ min: 4, max: 25 }),
    fc.integer({ min: 1, max: 3 }),
    fc.integer({ min: 40, max: 9000 }),
  );
  const check = (policy, [from, length, far], sign, today) => {
    const days = Array.from({ length: 32 }, (_, day) => day);
    const told = days.map((day) => (day >= from && day < from + length ? day + sign * far : day));
    const survivors = kept(told, today, policy);
    assert.deepEqual(
      kept(days, today, policy).filter((name) => !survivors.includes(name)),
      [],
    );
  };
  fc.assert(fc.property(policies, jumps, fc.constantFrom(1, -1), fc.constantFrom(32, 10_000), check), {
    seed: 3,
    numRuns: 500,
  });
});

test('the commands tell a time that was given from a clock that was wrong', async (t) => {
  const volume = await makeVolume(t, { stores: 1 });
  const preload = join(volume.root, 'clock.cjs');
  writeFileSync(preload, 'const { now } = Date; Date.now = () => now() + Number(process.env.JUMP_MS);');
  const create = (days, ...args) => {
    Object.assign(volume.env, { NODE_OPTIONS: `--require ${preload}`, JUMP_MS: String(days * DAY_MS) });
    return volume.ok('snapshot', 'create', ...args);
  };
  await create(0, 'first');
  await create(900, 'ahead');
  await create(0, 'second');
  await create(-900, 'behind');
  await create(0, 'old', '--time', '2001-01-01T10:00:00.250Z');
  assert.match((await create(0, 'typo', '--time', '2999-01-01')).stderr, /warning: .*future/);
  const { stdout, stderr } = await volume.ok('snapshot', 'list', '--json');
  assert.match(stderr, /warning: The clock .*ahead.*behind/);
  const listed = JSON.parse(stdout);
  assert.deepEqual(
    listed.map(({ name }) => name),
    ['old', 'first', 'ahead', 'second', 'behind', 'typo'],
  );
  const sizes = { files: 0, sizeBytes: 0, freesBytes: 0 };
  assert.deepEqual(listed[0], { name: 'old', createdMs: Date.parse('2001-01-01T10:00:00.250Z'), ...sizes });
  assert.deepEqual((await volume.json('snapshot', 'prune', '--keep-last', '2')).kept, ['second', 'behind', 'typo']);
});
