import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { computeVectors } from './vectors.js';

test('the product computes the vectors of the format page', async () => {
  const page = readFileSync(new URL('../../docs/format.md', import.meta.url), 'utf8');
  const lines = /## Test vectors[\s\S]*?```text\n([\s\S]*?)\n```/.exec(page)[1].split('\n');
  assert.deepEqual(await computeVectors(), Object.fromEntries(lines.map((line) => line.split(/: +/))));
});
