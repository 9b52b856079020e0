import assert from 'node:assert/strict';
import { test } from 'node:test';
import { stripeAttackChance } from '../../dist/src/plan/attack.js';
import { availability, copiesFor, unavailability } from '../../dist/src/plan/availability.js';
import { plan } from '../../dist/src/plan/plan.js';
import { expectRefusal, expectStatus, runCli } from '../support/run-cli.js';

// The expected values were worked out with exact fractions and binomial coefficients.
const assertNear = (actual, expected) =>
  assert.ok(Math.abs(actual - expected) <= 1e-9 * expected, `${actual} is not ${expected}`);

test("availability follows SCAR's formula, also far out in the tails", () => {
  for (const [k, n, each, expected] of [
    [8, 11, 0.9, 0.9814652388],
    [3, 5, 0.9, 0.99144],
    [7, 10, 0.8, 0.8791261184],
    [32, 64, 0.5, 0.5496733768739834],
    [60, 64, 0.1, 4.199238865e-55],
    [1, 2, 0.7, 0.91],
    [3, 5, 0, 0],
    [5, 5, 1, 1],
  ])
    assertNear(availability({ k, n }, each), expected);
  assertNear(unavailability({ k: 3, n: 11 }, 0.999), 5.4901045e-26);
});

test('replication needs the fewest copies that will do', () => {
  const copies = [
    copiesFor(0.001, 0.9),
    copiesFor(0.00099, 0.9),
    copiesFor(0, 1),
    copiesFor(0, 0.9),
    copiesFor(0.5, 0),
  ];
  assert.deepEqual(copies, [3, 4, 1, null, null]);
});

test('a target gets the cheapest coding, and keeps a k or n that is given', () => {
  const codeFor = (question) => {
    const { k, n } = plan({ availability: 0.9, target: 0.999, ...question }).suggestion;
    return [k, n];
  };
  assert.deepEqual(codeFor({}), [5, 9]);
  assert.deepEqual(codeFor({ availability: 0.95, target: 0.99999, stores: 8 }), [3, 7]);
  assert.deepEqual(codeFor({ k: 4 }), [4, 8]);
  assert.deepEqual(codeFor({ n: 3 }), [1, 3]);
  assert.deepEqual(codeFor({ k: 2, n: 3 }), [5, 9]);
  assert.equal(plan({ k: 2, n: 3, availability: 0.9, target: 0.999 }).k, 2);
  assert.throws(() => codeFor({ stores: 2 }), { kind: 'failed', message: /the best is 1-of-2/ });
});

test('a blind attack follows the hypergeometric law', () => {
  for (const [k, n, stores, attacked, expected] of [
    [1, 7, 1024, 204, 1.145638322070383e-5],
    [8, 11, 20, 9, 0.90509645153608],
    [3, 5, 5, 2, 0],
    [3, 5, 5, 3, 1],
    [3, 5, 9, 9, 1],
  ])
    assertNear(stripeAttackChance({ k, n }, stores, attacked), expected);
  const { attack } = plan({ k: 3, n: 5, stores: 100, attacked: 10, fileSize: 20 * 2 ** 20 });
  assertNear(attack.stripeChance, 0.0066379128971176095);
  assertNear(attack.fileChance, 0.16458036976708693);
});

test('a table offers 85% of its slots', () => {
  const { units, volumeBytes } = plan({ tableSize: 2 ** 30 }).table;
  assert.deepEqual([units, volumeBytes], [3480, 3480 * 3 * (2 ** 18 - 16)]);
});

test('a question that makes no sense is refused with the way out', () => {
  for (const [question, message] of [
    [{}, /Say what/],
    [{ target: 0.9 }, /needs --availability/],
    [{ k: 6, n: 5, availability: 0.9 }, /more than n/],
    [{ n: 65, availability: 0.9 }, /from 1 to 64/],
    [{ n: 6, stores: 5, attacked: 1 }, /only 5 stores/],
    [{ attacked: 1 }, /needs --stores/],
    [{ stores: 5, attacked: 6 }, /more than --stores/],
    [{ tableSize: 100 }, /holds no unit/],
    [{ read: 100 }, /need --size/],
    [{ availability: 0.9, priceGet: 0 }, /need --size/],
  ])
    assert.throws(() => plan(question), { kind: 'usage', message });
});

test('the command needs no volume', async () => {
  const run = (line) => runCli(['--home', '/nonexistent', 'plan', ...line.split(' ')]);
  const [json, text, wrong] = await Promise.all(
    ['-k 8 -n 11 --availability 90% --json', '-k 3 -n 5 --availability 0.999', '--availability 95'].map(run),
  );
  const result = JSON.parse(expectStatus(json).stdout);
  assertNear(result.availability, 0.9814652388);
  assertNear(result.writeAvailability, 0.91043814915);
  assert.equal(result.storageCost, 1.375);
  assert.deepEqual(result.replication, { sameCost: { copies: 1, availability: 0.9 }, copiesToMatch: 2 });
  assert.match(expectStatus(text).stdout, /Availability +99\.9999990\d*% to read/);
  expectRefusal(wrong, 2, /0\.99 or 99%/);
});
