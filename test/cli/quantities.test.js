import assert from 'node:assert/strict';
import { test } from 'node:test';
import { parseDuration, parseRate, parseSize, wholeNumber } from '../../dist/src/cli/input/quantities.js';
import { parseTime } from '../../dist/src/cli/input/times.js';
import { formatDuration, formatSize, formatTime } from '../../dist/src/cli/output/figures.js';

test('sizes are taken as people type them', () => {
  for (const text of ['10G', '10 GiB', '10gb', '10g', ' 10 Gi ', '10240M', '10\u00a0GB']) {
    assert.equal(parseSize(text), 10 * 2 ** 30, text);
  }
  assert.deepEqual(['4096', '12 bytes', '1.5k', '.5M', '0'].map(parseSize), [4096, 12, 1536, 524_288, 0]);
  assert.deepEqual(['2M', '2 MiB/s'].map(parseRate), [2 ** 21, 2 ** 21]);
  assert.deepEqual(['8Mbit/s', '8 Mbps', '8000kbit', '1MBps'].map(parseRate), [1e6, 1e6, 1e6, 2 ** 20]);
});

test('a size that is ambiguous or is none is refused', () => {
  for (const text of ['', 'G', '-1G', '1,5G', '1,000', '1.000.000', '1.5', '1.000', '1e3', '10X', '99999P']) {
    assert.throws(() => parseSize(text), /Give a size/, text);
  }
});

test('durations need their unit', () => {
  const typed = ['90m', '1h30m', '1 hour 30 minutes', '1.5H', '7d', '1w', '250ms', '0'];
  assert.deepEqual(typed.map(parseDuration), [5.4e6, 5.4e6, 5.4e6, 5.4e6, 6.048e8, 6.048e8, 250, 0]);
  assert.deepEqual(['1mo', '2 months', '1y', '3M'].map(parseDuration), [30 * 864e5, 60 * 864e5, 365 * 864e5, 180_000]);
  for (const text of ['', '90', '1h30', '-5s', '1mi', 'x5s', '1,5h', '5s!']) {
    assert.throws(() => parseDuration(text), /Give a duration/, text);
  }
});

test('whole numbers keep to their range', () => {
  assert.deepEqual(['1', '64'].map(wholeNumber(1, 64)), [1, 64]);
  for (const text of ['0', '65', '3.5', '0x3', '3x', '']) assert.throws(() => wholeNumber(1, 64)(text), /1 to 64/);
});

test('sizes and durations are printed shortly', () => {
  const sizes = [0, 1023, 1024, 1536, 262_144, 2 ** 20 - 1, 2 ** 40];
  assert.deepEqual(sizes.map(formatSize), ['0 B', '1023 B', '1 KiB', '1.5 KiB', '256 KiB', '1 MiB', '1 TiB']);
  assert.deepEqual([0, 500, 59_900, 5.4e6, 90_061_000].map(formatDuration), ['0s', '500ms', '1m', '1h 30m', '1d 1h']);
});

test('a time is local unless it names its zone', () => {
  process.env.TZ = 'America/New_York';
  assert.equal(parseTime('2026-03-01'), Date.UTC(2026, 2, 1, 5));
  assert.equal(parseTime('2026-07-01 18:30'), Date.UTC(2026, 6, 1, 22, 30));
  assert.equal(parseTime('2026-03-01T18:30:05Z'), Date.UTC(2026, 2, 1, 18, 30, 5));
  assert.equal(parseTime('2026-03-01 18:30 +0200'), Date.UTC(2026, 2, 1, 16, 30));
  assert.equal(formatTime(Date.UTC(2026, 6, 1, 22, 30)), '2026-07-01 18:30:00');
  for (const text of ['01/02/2026', '2026-02-30', '2026-13-01', '2026-03-01 25:00', 'yesterday', '']) {
    assert.throws(() => parseTime(text), /Give a time/, text);
  }
});
