import assert from 'node:assert/strict';
import { test } from 'node:test';
import { LEVELS, runTrial } from '../../scripts/experiments/leakage/trial.js';

test('with guards off the observers succeed, and the standard guards cut them down', async () => {
  // An observer that must name one of three files varies much from run to run.
  const runs = [];
  for (const seed of ['test', 'second', 'third']) runs.push((await runTrial(LEVELS.off, seed, 4)).scores);
  const [off, meanOf] = [runs[0], (question) => runs.reduce((sum, run) => sum + run[question].score, 0) / runs.length];
  const { scores: standard } = await runTrial(LEVELS.standard, 'test', 4);
  for (const question of ['frequency', 'size', 'group']) assert.ok(meanOf(question) > 0.6, JSON.stringify(runs));
  assert.ok(off.frequency.chance < 0.05);
  for (const question of ['frequency', 'size']) assert.ok(standard[question].score <= 1.1 * standard[question].chance);
  for (const question of ['group', 'link']) assert.ok(standard[question].score < 0.35, JSON.stringify(standard));
});
