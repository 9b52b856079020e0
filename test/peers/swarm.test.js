import assert from 'node:assert/strict';
import { createHash, randomBytes } from 'node:crypto';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { blake2b } from '@noble/hashes/blake2.js';
import { openSwarmStore } from '../../dist/stores/swarm/swarm-store.js';
import { recordDht } from '../support/dht-recorder.js';
import { eventually, peerNetwork } from '../support/peer-network.js';

const newToken = () => randomBytes(32);
const keysOf = (peers) => peers.map(({ key }) => key).sort();
const labelPath = ({ dir }) => join(dir, 'spaces/swarm/label');

/** A node's id is the hash of its address. */
function trueOrder(peers, token) {
  const distance = ({ endpoint: { port } }) =>
    Buffer.from(
      blake2b(Buffer.of(127, 0, 0, 1, port & 0xff, port >> 8), { dkLen: 32 }).map((byte, at) => byte ^ token[at]),
    );
  return peers.toSorted((left, right) => Buffer.compare(distance(left), distance(right))).map(({ key }) => key);
}

it('a swarm of 30 is searched through the routing guard', { timeout: 120_000 }, async (t) => {
  const network = peerNetwork(t);
  const recorded = recordDht(t);
  const { address, peers } = await network.swarm(30);

  await t.test('lookups find the true nearest members, and no DHT message holds a token', async () => {
    const { swarm } = await network.store(address);
    const tokens = Array.from({ length: 200 }, newToken);
    for (const token of tokens) {
      const keys = await swarm.nearest(token);
      assert.deepEqual(keys.slice(0, 16), trueOrder(peers, token).slice(0, 16));
      await swarm.member(keys[0]).put(token, Buffer.alloc(4096));
    }
    assert.ok(recorded.targets.size > 0 && recorded.targets.size < 64, `${recorded.targets.size} lookups`);
    recorded.assertHides(tokens);
    assert.throws(() => recorded.assertHides([Buffer.from([...recorded.targets][0], 'hex')]));
  });

  await t.test('an unsafe lookup is retried', async () => {
    // With no bit kept, a first target is as good as random, and is safe for the token only by chance.
    let retried = 0;
    for (let round = 0; round < 40 && retried < 2; round++) {
      const store = openSwarmStore(address, { keptBits: 0 });
      const token = createHash('sha256').update(String(round)).digest();
      const before = recorded.targets.size;
      const keys = await store.swarm.nearest(token).finally(() => store.close());
      assert.deepEqual(keys.slice(0, 16), trueOrder(peers, token).slice(0, 16));
      if (recorded.targets.size - before > 1) retried++;
      recorded.assertHides([token]);
    }
    assert.equal(retried, 2);
  });

  await t.test('every client finds the same keepers, and mostly the same after a loss', async () => {
    const { swarm } = await network.store(address);
    const keepers = await swarm.keepers(22);
    assert.equal(new Set(keepers).size, 22);
    assert.deepEqual(await (await network.store(address)).swarm.keepers(16), keepers.slice(0, 16));
    const lost = peers
      .slice(1)
      .filter(({ key }) => keepers.includes(key))
      .slice(0, 3);
    for (const peer of lost) await peer.close();
    const { swarm: fresh } = await network.store(address);
    const later = await fresh.keepers(22);
    const live = peers.filter((peer) => !lost.includes(peer));
    const check = async (token) =>
      assert.deepEqual((await fresh.nearest(token)).slice(0, 16), trueOrder(live, token).slice(0, 16));
    await Promise.all(Array.from({ length: 20 }, newToken).map(check));
    assert.ok(later.filter((key) => keepers.includes(key)).length >= 17);
    for (const keys of [later, await swarm.keepers(22)]) assert.ok(lost.every(({ key }) => !keys.includes(key)));
  });
});

describe('a swarm', { concurrency: true, timeout: 120_000 }, () => {
  it('follows members that leave, return elsewhere and join', async (t) => {
    const network = peerNetwork(t);
    const { address, joinAddress, peers } = await network.swarm(4);
    const { swarm } = await network.store(address);
    const token = newToken();
    const expect = (live) =>
      eventually(async () => assert.deepEqual((await swarm.nearest(token)).sort(), keysOf(live)));
    await expect(peers);
    const leaver = peers.pop();
    await swarm.member(leaver.key).put(token, Buffer.alloc(4096));
    peers.push(await network.peer({ join: joinAddress }));
    await leaver.close();
    await expect(peers);

    peers.push(await network.peer({ dir: leaver.dir, port: 0 }));
    await eventually(() => swarm.member(leaver.key).space());
    assert.equal(await swarm.member(leaver.key).get(token, Buffer.alloc(4096)), 'found');
    await expect(peers);
  });

  it('outlives its founder, and is whole again when that restarts', async (t) => {
    const network = peerNetwork(t);
    const { address, peers } = await network.swarm(4);
    const { swarm } = await network.store(address);
    await swarm.nearest(newToken());
    await peers[0].close();
    await eventually(async () => assert.deepEqual((await swarm.keepers(16)).sort(), keysOf(peers.slice(1))));
    await assert.rejects((await network.store(address)).readLabel(), { fault: 'unavailable', message: /bootstrap=/ });
    const viaMember = await network.store(`${address},127.0.0.1:${peers[1].endpoint.port}`);
    assert.deepEqual((await viaMember.swarm.keepers(16)).sort(), keysOf(peers.slice(1)));

    const again = await network.peer({ dir: peers[0].dir, foundSwarm: true });
    assert.equal(again.swarmAddress, null);
    assert.deepEqual((await (await network.store(address)).swarm.keepers(16)).sort(), keysOf(peers));
  });

  it('leaves out nodes that cannot prove they are members', async (t) => {
    const network = peerNetwork(t);
    const { address, joinAddress, peers } = await network.swarm(2);
    await network.peer({ network: [peers[0].endpoint] });
    await network.peer({ network: [peers[0].endpoint], foundSwarm: true });
    await network.peer({ join: joinAddress.replace(/\w{64}@/, `${newToken().toString('hex')}@`) });
    const { swarm } = await network.store(address);
    assert.deepEqual((await swarm.nearest(newToken())).sort(), keysOf(peers));
  });

  it('lets no member act as its client', async (t) => {
    const network = peerNetwork(t);
    const { joinAddress, peers } = await network.swarm(2);
    await assert.rejects(network.store(joinAddress.replace('swarm-join', 'swarm')), { fault: 'refused' });
    for (const secret of readFileSync(join(peers[0].dir, 'peer.json'), 'utf8').match(/[0-9a-f]{64}/g)) {
      const store = await network.store(
        `peer://${secret}@${peers[1].key}?bootstrap=127.0.0.1:${peers[1].endpoint.port}`,
      );
      await assert.rejects(store.readLabel(), { fault: 'refused' });
    }
  });

  it('keeps its label although one member hides it and another changes it', async (t) => {
    const network = peerNetwork(t);
    const { address, peers } = await network.swarm(4);
    const store = await network.store(address);
    const label = randomBytes(56);
    await store.writeLabel(label);
    for (const [index, peer] of peers.entries()) {
      rmSync(labelPath(peer));
      writeFileSync(labelPath(peers[(index + 1) % 4]), randomBytes(56));
      assert.deepEqual(await store.readLabel(), label);
      await store.writeLabel(label);
    }
  });
});
