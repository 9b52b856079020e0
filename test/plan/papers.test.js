import assert from 'node:assert/strict';
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { compareDistance } from '../../dist/stores/swarm/routing-guard.js';
import { Network } from '../../scripts/experiments/papers/network.js';
import { Seeded } from '../../scripts/experiments/seeded.js';
import { expectStatus, run } from '../support/run-cli.js';

const inCheckout = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));
const assertWithin = (actual, expected, margin) =>
  assert.ok(Math.abs(actual - expected) <= margin, `${actual} is far from ${expected}`);

test('the simulated lookup agrees with sorting every node', () => {
  const chance = new Seeded('lookups');
  const network = new Network(300, chance);
  for (let round = 0; round < 50; round++) {
    const point = chance.bytes(32);
    const sorted = network.nodes.toSorted((left, right) => compareDistance(point, left.id, right.id));
    assert.deepEqual(network.nearest(point, 20), sorted.slice(0, 20));
  }
});

test('at a small size, the experiments agree with their models', async (t) => {
  const plots = mkdtempSync(join(tmpdir(), 'scarfs-plots-'));
  t.after(() => rmSync(plots, { recursive: true }));
  const args = [inCheckout('scripts/papers'), '--samples', '40', '--plots', plots, '--json'];
  const results = JSON.parse(expectStatus(await run(process.execPath, args, { timeoutMs: 240_000 })).stdout);
  for (const { model, swarm, pool } of results.scarModel)
    for (const one of [swarm, pool]) assertWithin(one, model, 0.05);
  assert.ok(results.scarCollisions.every(({ distinct }) => distinct === 0) && results.scarCollisions[0].nearest > 0.02);
  for (const { each, paper } of results.scarChurn) assertWithin(each, paper, 0.03);
  for (const { rangeBits, paperRangeBits } of results.routingTable) assertWithin(rangeBits, paperRangeBits, 0.1);
  assert.ok(results.routingRetries.every(({ wrong }) => wrong === 0) && results.routingRetries[0].retries > 0.5);
  for (const { simulated, planned } of results.denialOfService) assertWithin(simulated[0], planned[0], 0.06);
  // At equilibrium 102 / (ρ - 1) of the 922 good nodes are compromised.
  assertWithin(results.hostCompromise.find(({ recovery }) => recovery === 3).good, 1 - 51 / 922, 0.01);
  for (const { peaks } of results.tokenCollection) assert.ok(peaks[0] > 0.8 && peaks[2] < 0.1);
  for (const { meanLoad } of results.vastUnits) assert.ok(meanLoad > 0.9);
  assert.deepEqual(readdirSync(plots), readdirSync(inCheckout('docs/plots')));
  for (const name of readdirSync(plots)) assert.doesNotMatch(readFileSync(join(plots, name), 'utf8'), /NaN|undefined/);
});
