import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { makeVolume } from '../support/cli-volume.js';
import { expectStatus } from '../support/run-cli.js';

test('a rewrite that leaves stripes behind still says that the format has changed', async (t) => {
  const volume = await makeVolume(t, { stores: 3, init: ['--format', '1'] });
  writeFileSync(join(volume.root, 'file'), randomBytes(1000));
  await volume.ok('import', 'file', '/file');
  const { stripes } = await volume.json('locate', '/file');
  for (const { store, name } of stripes[0].units) rmSync(join(store, name));
  const { stdout, stderr } = expectStatus(await volume.run('upgrade', '--rewrite'), 4);
  assert.match(stdout, /The volume has format 2 now\./);
  assert.match(stderr, /1 stripe cannot be read/);
});
