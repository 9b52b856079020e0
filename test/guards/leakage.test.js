import assert from 'node:assert/strict';
import { test } from 'node:test';
import { LEVELS, runTrial } from '../../scripts/experiments/leakage/trial.js';

test('with guards off the observers succeed, and the standard guards cut them down', async () => {
  // Fewer sessions than the experiment's own give the observer of sizes too few reads of the largest files.
  const { scores: off } = await runTrial(LEVELS.off, 'test', 12);
  const { scores: standard } = await runTrial(LEVELS.standard, 'test', 4);
  for (const question of ['frequency', 'size', 'group']) assert.ok(off[question].score > 0.6, JSON.stringify(off));
  assert.ok(off.frequency.chance < 0.05);
  for (const question of ['frequency', 'size']) assert.ok(standard[question].score <= 1.1 * standard[question].chance);
  for (const question of ['group', 'link']) assert.ok(standard[question].score < 0.35, JSON.stringify(standard));
});
