import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { parseCapability } from '../../dist/src/codec/capability.js';
import { prepareVolume } from '../support/cli-volume.js';
import { peerNetwork } from '../support/peer-network.js';
import { expectRefusal } from '../support/run-cli.js';

test('a share in a swarm is fetched after a move, and its invitation is given only when asked', async (t) => {
  const { address } = await peerNetwork(t).swarm(5);
  const volume = prepareVolume(t, { stores: () => [address] });
  expectRefusal(await volume.run('init', '-n', '11', address), 2, /only 5 running swarm members.* Start more members/);
  await volume.init('-k', '2', '-n', '3', '--unit-size', '16K');
  const bytes = randomBytes(100_000);
  writeFileSync(join(volume.root, 'file'), bytes);
  await volume.ok('import', 'file', '/');
  const { capability, id } = await volume.json('share', 'file');
  assert.deepEqual(parseCapability(capability).stores, []);
  expectRefusal(await volume.run('fetch', capability, 'copy'), 2, /--store/);
  await volume.ok('rekey', '--all');
  await volume.ok('fetch', (await volume.json('share', '--show', id, '--with-credentials')).capability, 'copy');
  assert.ok(bytes.equals(readFileSync(join(volume.root, 'copy'))));
});
