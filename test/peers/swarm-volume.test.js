import assert from 'node:assert/strict';
import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { mountVolume } from '../support/cli-volume.js';
import { peerNetwork } from '../support/peer-network.js';
import { assertSameTree, copyTree, makeSampleTree } from '../support/sample-tree.js';
import { startServe } from '../support/serve-process.js';

test('8-of-11 on 30 peers survives three rounds of losing three, and then its machine', {
  timeout: 300_000,
}, async (t) => {
  const network = peerNetwork(t);
  const { address, joinAddress, peers } = await network.swarm(21);
  // The peers to be lost are processes, so that they can die without a word to their clients.
  const doomed = await Promise.all(
    Array.from({ length: 9 }, async () => {
      const dir = network.newFolder();
      return { dir, ...(await startServe(network, ['--dir', dir, '--join', joinAddress])) };
    }),
  );
  const init = ['-k', '8', '-n', '11', '--unit-size', '32K'];
  const volume = await mountVolume(t, { stores: () => [address], init, mount: ['--rekey', 'off'] });
  const tree = makeSampleTree(volume.root);
  await copyTree(tree, volume.path('tree'));
  await volume.ok('sync');

  /** For each stripe of the large file, how many of these peers hold one of its units. */
  const holdersAmong = async (some) => {
    const held = some.map(({ dir }) => new Set(readdirSync(join(dir, 'spaces/swarm'))));
    const { stripes } = await volume.json('locate', 'tree/large');
    return stripes.map(({ units }) => held.filter((names) => units.some(({ name }) => names.has(name))).length);
  };
  assert.deepEqual(new Set(await holdersAmong([...peers, ...doomed])), new Set([11]));

  while (doomed.length > 0) {
    const lost = doomed.splice(0, 3);
    assert.ok(Math.max(...(await holdersAmong(lost))) > 0);
    for (const { dir, stop } of lost) {
      await stop('SIGKILL');
      rmSync(dir, { recursive: true });
    }
    const { health, repairedStripes } = await volume.json('scrub', '--repair');
    assert.equal(health, 'safe');
    t.diagnostic(`repaired ${repairedStripes}`);
    assert.deepEqual(new Set(await holdersAmong([...peers, ...doomed])), new Set([11]));
  }
  await volume.unmount();

  rmSync(volume.home, { recursive: true });
  for (const peer of peers.slice(1, 4)) await peer.close();
  const second = volume.elsewhere('second');
  await second.ok('recover', address);
  await second.mount('--read-only');
  await assertSameTree(second.path('tree'), tree);
});
