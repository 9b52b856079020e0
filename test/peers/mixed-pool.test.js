import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { mountVolume } from '../support/cli-volume.js';
import { peerNetwork } from '../support/peer-network.js';
import { eventually, expectRefusal, expectStatus, shell, start } from '../support/run-cli.js';
import { assertSameTree, copyTree, makeSampleTree } from '../support/sample-tree.js';
import { runServe, startServe } from '../support/serve-process.js';
import { unitPaths } from '../support/stored-units.js';
import { startSwift } from '../support/swift.js';

const QUIET = ['--rekey', 'off'];

test('a mount over two folders, two buckets and a peer', { timeout: 240_000 }, async (t) => {
  const network = peerNetwork(t);
  const peerFolder = network.newFolder();
  const [swift, peer] = await Promise.all([startSwift(), startServe(network, ['--dir', peerFolder])]);
  network.atEnd(() => swift.stop());
  await Promise.all(['one', 'two'].map(swift.makeBucket));
  const remote = [swift.address('one/pool'), swift.address('two'), peer.lines[0]];
  const stores = (root) => [join(root, 'a'), join(root, 'b'), ...remote];
  const volume = await mountVolume(t, { stores, env: swift.env, mount: QUIET });
  const tree = makeSampleTree(volume.root);
  const stream = join(volume.root, 'stream');
  writeFileSync(stream, randomBytes(12_000_000));
  const assertWhole = async (mounted) => {
    await assertSameTree(mounted.path('tree'), tree);
    await shell('cmp "$1" "$2"', mounted.path('stream'), stream);
  };

  await t.test('takes a tree, and shows no secret', async () => {
    await copyTree(tree, volume.path('tree'));
    await volume.ok('sync');
    const { stdout } = await volume.ok('status', '--json');
    assert.deepEqual(new Set(JSON.parse(stdout).stores.map(({ state }) => state)), new Set(['online']));
    assert.ok(!stdout.includes(peer.lines[0].slice(7, 71)));
  });

  await t.test('loses nothing when the peer is killed in mid-write', async () => {
    const held = () => readdirSync(join(peerFolder, 'spaces/default')).length;
    const before = held();
    // The writer waits for a line after most of the file, so the kill surely falls within the write.
    const script = '{ head -c 9000000 "$1"; read -r _; tail -c +9000001 "$1"; } > "$2"';
    const writer = start('bash', ['-ec', script, 'bash', stream, volume.path('stream')], { input: null });
    await eventually('the peer takes units', () => held() > before);
    await peer.stop('SIGKILL');
    writer.child.stdin.end('\n');
    expectStatus(await writer.done);
    assert.match(expectStatus(await volume.run('sync'), 3).stderr, /peer:\/\//);

    await startServe(network, ['--dir', peerFolder]);
    await eventually('the stripes are completed', async () => (await volume.run('sync')).status === 0);
    await volume.unmount();
  });

  await t.test('is recovered from the buckets and the peer alone', async () => {
    const plugIn = volume.unplug(0, 1);
    const second = volume.elsewhere('second');
    await second.ok('recover', ...remote.toReversed());
    await second.mount('--read-only');
    await assertWhole(second);
    await second.run('unmount', second.mountPoint);
    plugIn();
  });

  await t.test('reads everything back with the S3 server killed', async () => {
    await volume.mount(...QUIET);
    await swift.kill();
    await assertWhole(volume);
  });
});

test('a peer that returns wrong bytes is routed around, and a revoked one is named', {
  timeout: 120_000,
}, async (t) => {
  const network = peerNetwork(t);
  const peers = await Promise.all([network.peer(), network.peer(), network.peer()]);
  const volume = await mountVolume(t, { stores: () => peers.map(({ invitation }) => invitation), mount: QUIET });
  const tree = makeSampleTree(volume.root);
  await copyTree(tree, volume.path('tree'));
  await volume.unmount();

  const [liar] = peers;
  const garbled = unitPaths(join(liar.dir, 'spaces'));
  for (const path of garbled) writeFileSync(path, randomBytes(statSync(path).size));
  await volume.mount('--read-only');
  await assertSameTree(volume.path('tree'), tree);
  const { stores } = await volume.json('status');
  assert.ok(stores.find(({ address }) => address.includes(liar.key)).traffic.bytesRead > 0);

  await runServe('--dir', liar.dir, '--revoke', 'default');
  const problem = async () =>
    (await volume.json('status')).stores.find(({ address }) => address.includes(liar.key)).problem;
  await eventually('the store is shown as revoked', async () => /revoked/.test(await problem()));
  expectRefusal(await volume.elsewhere('second').run('recover', liar.invitation), 1, /revoked/);
});
