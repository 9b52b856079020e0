import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { promisify } from 'node:util';
import { eventually, peerNetwork } from '../support/peer-network.js';
import { runServe, startServe } from '../support/serve-process.js';

describe('scarfs serve', { concurrency: true, timeout: 120_000 }, () => {
  it('prints a working invitation, and the same one after a kill', async (t) => {
    const network = peerNetwork(t);
    const dir = network.newFolder();
    const first = await startServe(network, ['--dir', dir, '--quota', '1M']);
    const [invitation] = first.lines;
    assert.match(invitation, /^peer:\/\/[0-9a-f]{64}@[0-9a-f]{64}\?bootstrap=127\.0\.0\.1:\d+$/);
    assert.equal(statSync(join(dir, 'peer.json')).mode & 0o077, 0);
    const store = await network.store(invitation);
    const [token, unit] = [randomBytes(32), randomBytes(4096)];
    await store.put(token, unit);

    await first.stop('SIGKILL');
    assert.match(first.stderr(), /Only this machine can reach it.*--host/);
    assert.ok(!first.stderr().includes(invitation.slice(7, 71)));
    await assert.rejects(store.space(), { fault: 'unavailable', message: /does not answer/ });
    const nextTurn = new Promise((resolve) => setImmediate(resolve, 'waited'));
    assert.equal(await Promise.race([store.space().catch(({ fault }) => fault), nextTurn]), 'unavailable');

    const second = await startServe(network, ['--dir', dir]);
    assert.deepEqual(second.lines, first.lines);
    const { totalBytes, freeBytes } = await eventually(() => store.space());
    assert.deepEqual([totalBytes, freeBytes], [2 ** 20, 2 ** 20 - 4096]);
    await assert.rejects(store.flush(), { fault: 'unavailable', message: /restarted/ });
    await store.put(token, unit);
    await store.flush();
    assert.equal(await second.stop('SIGTERM'), 0);
  });

  it('adds, lists and revokes invitations while it runs', async (t) => {
    const network = peerNetwork(t);
    const { dir } = await network.peer({ quotaBytes: 2 ** 20 });
    const { stdout } = await runServe('--dir', dir, '--invite', 'laptop', '--quota', '64K');
    const store = await network.store(stdout.trim());
    await store.put(randomBytes(32), randomBytes(8192));
    assert.equal((await store.space()).totalBytes, 65_536);
    assert.match((await runServe('--dir', dir, '--list')).stdout, /^laptop +invited +8 KiB +64 KiB$/m);

    assert.equal((await runServe('--dir', dir, '--revoke', 'laptop')).status, 0);
    await eventually(() => assert.rejects(store.space(), { fault: 'refused', message: /revoked/ }));
    assert.deepEqual(JSON.parse((await runServe('--dir', dir, '--list', '--json')).stdout).spaces, [
      { name: 'default', state: 'invited', quotaBytes: 2 ** 20, usedBytes: 0, keptBytes: 0, keepDeletedMs: 0 },
      { name: 'laptop', state: 'revoked', quotaBytes: null, usedBytes: 8192, keptBytes: 0, keepDeletedMs: null },
    ]);
  });

  it('does not suggest removing a revoked space that keeps what was deleted', async (t) => {
    const network = peerNetwork(t);
    const { dir } = await network.peer({ quotaBytes: 2 ** 20 });
    const { stdout } = await runServe('--dir', dir, '--invite', 'laptop', '--keep-deleted', '1h');
    const [store, token] = [await network.store(stdout.trim()), randomBytes(32)];
    await store.put(token, randomBytes(8192));
    await store.delete([token]);
    const { stderr } = await runServe('--dir', dir, '--revoke', 'laptop');
    assert.match(stderr, /recover --at` needs\. --invite laptop/);
    assert.doesNotMatch(stderr, /remove that folder/);
  });

  it('founds and joins a swarm, and no peer keeps its secret', async (t) => {
    const network = peerNetwork(t);
    const dirs = [network.newFolder(), network.newFolder()];
    const [address, joinAddress] = (await startServe(network, ['--dir', dirs[0], '--swarm'], { lineCount: 2 })).lines;
    await startServe(network, ['--dir', dirs[1], '--join', '-'], { input: `${joinAddress}\n` });
    const { swarm } = await network.store(address);
    assert.equal((await swarm.nearest(randomBytes(32))).length, 2);
    const [, secret] = /^swarm:\/\/(\w{64})@/.exec(address);
    for (const dir of dirs) assert.ok(!readFileSync(join(dir, 'peer.json'), 'utf8').includes(secret));
  });

  it('names what is wrong with its options and its folder', async (t) => {
    const network = peerNetwork(t);
    const { dir, endpoint } = await network.peer();
    const fresh = network.newFolder();
    const stopped = await network.peer();
    await stopped.close();
    writeFileSync(join(stopped.dir, 'peer.json'), '{"format":1');
    for (const [args, status, message] of [
      [['--dir', fresh, '--bootstrap', 'nonsense'], 2, /HOST:PORT/],
      [['--dir', fresh, '--join', 'swarm-join://abc'], 2, /not a whole swarm-join/],
      [['--dir', fresh, '--invite', 'laptop'], 1, /not a peer's folder/],
      [['--dir', dir, '--invite', '../up'], 1, /Name an invitation/],
      [['--dir', dir, '--revoke', 'nobody'], 1, /no invitation named nobody/],
      [['--dir', dir], 1, /being served already/],
      [['--dir', stopped.dir], 1, /peer\.json is damaged/],
      [['--dir', network.newFolder(), '--port', String(endpoint.port)], 1, /port is in use/],
    ]) {
      const result = await runServe(...args);
      assert.match(result.stderr, message);
      assert.deepEqual([result.status, result.stdout], [status, '']);
    }
    assert.ok(!existsSync(fresh));
  });

  it('leaves no handle behind once peers and stores are closed', async (t) => {
    const dist = new URL('../../dist/stores/', import.meta.url);
    const script = `
      import { openStore } from '${dist}open.js';
      import { startPeer } from '${dist}peer/server/peer-server.js';
      const root = process.argv[1];
      const lone = await startPeer({ dir: root + '/lone' });
      const founder = await startPeer({ dir: root + '/founder', foundSwarm: true });
      const member = await startPeer({ dir: root + '/member', join: founder.joinAddress });
      await member.announced;
      await startPeer({ dir: root + '/clash', port: lone.settings.port }).catch(() => {});
      const stores = await Promise.all([lone.invitation, founder.swarmAddress].map((address) => openStore({ address })));
      for (const store of stores) await store.readLabel();
      for (const peer of [lone, founder, member]) await peer.close();
      const underWay = Promise.allSettled(stores.map((store) => store.readLabel()));
      await new Promise((resolve) => setTimeout(resolve, 300));
      for (const store of stores) await store.close();
      console.log((await underWay).map(({ reason }) => reason.fault).join());`;
    const args = ['--input-type=module', '-e', script, peerNetwork(t).root];
    const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 60_000 });
    assert.equal(stdout, 'unavailable,unavailable\n');
  });
});
