import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { REFERENCE_PATH, reference } from '../../scripts/write-reference.js';

test('the command reference is current; scripts/write-reference.js rewrites it', async () => {
  assert.equal(readFileSync(REFERENCE_PATH, 'utf8'), await reference());
});
