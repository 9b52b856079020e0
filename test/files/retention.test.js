import assert from 'node:assert/strict';
import { test } from 'node:test';
import { applyRetention } from '../../dist/src/files/retention.js';

process.env.TZ = 'Europe/Berlin';

function kept(times, policy) {
  const snapshots = times.map((name) => ({ name, createdMs: Date.parse(name) }));
  return applyRetention(snapshots, policy, Date.UTC(2027, 0)).flatMap(({ name, keptBy }) =>
    keptBy.length > 0 ? name : [],
  );
}

test('a rule keeps the newest snapshot of each period, and skips periods without one', () => {
  const times = ['2026-01-09T23:59', '2026-01-01T08:00', '2026-01-10T00:01', '2026-01-09T08:00', '2025-06-01T08:00'];
  assert.deepEqual(kept(times, { daily: 3 }), ['2026-01-01T08:00', '2026-01-09T23:59', '2026-01-10T00:01']);
  assert.deepEqual(kept(times, { monthly: 9 }), ['2025-06-01T08:00', '2026-01-10T00:01']);
  assert.deepEqual(kept(times, { last: 2, yearly: 2 }), ['2025-06-01T08:00', '2026-01-09T23:59', '2026-01-10T00:01']);
});

test('a week runs from Monday to Sunday, also across New Year', () => {
  const times = ['2025-12-28T23:00', '2025-12-29T00:30', '2026-01-04T23:30', '2026-01-05T00:30'];
  assert.deepEqual(kept(times, { weekly: 9 }), ['2025-12-28T23:00', '2026-01-04T23:30', '2026-01-05T00:30']);
});

test('the hour that comes twice in autumn counts twice', () => {
  const times = ['2026-10-25T02:10+02:00', '2026-10-25T02:50+02:00', '2026-10-25T02:10+01:00'];
  assert.deepEqual(kept(times, { hourly: 9 }), times.slice(1));
  assert.deepEqual(kept(times, { daily: 9 }), times.slice(2));
});

test('each snapshot names the rules that keep it, and of two at one time the later wins', () => {
  const snapshots = ['a', 'b'].map((name) => ({ name, createdMs: 5 }));
  assert.deepEqual(applyRetention(snapshots, { last: 1, daily: 7, weekly: 0 }), [
    { name: 'a', createdMs: 5, keptBy: [] },
    { name: 'b', createdMs: 5, keptBy: ['last', 'daily'] },
  ]);
});
