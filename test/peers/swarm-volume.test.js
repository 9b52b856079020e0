import assert from 'node:assert/strict';
import { existsSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { anchorTrail } from '../../dist/src/replica/identity.js';
import { tokenOf } from '../../dist/src/replica/trail.js';
import { createDrive, driveOver, openDrive } from '../../dist/src/volume/drive.js';
import { openVolume } from '../../dist/src/volume/open.js';
import { objectName } from '../../dist/stores/store.js';
import { mountVolume } from '../support/cli-volume.js';
import { eventually, peerNetwork } from '../support/peer-network.js';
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

  /** For each stripe, how many of these peers hold one of its units. */
  const holdersAmong = (some, stripes) => {
    const held = some.map(({ dir }) => new Set(readdirSync(join(dir, 'spaces/swarm'))));
    return stripes.map(({ units }) => held.filter((names) => units.some(({ name }) => names.has(name))).length);
  };
  const locateOnElevenPeers = async () => {
    const { stripes } = await volume.json('locate', 'tree/large');
    assert.deepEqual(new Set(holdersAmong([...peers, ...doomed], stripes)), new Set([11]));
    return stripes;
  };

  let stripes = await locateOnElevenPeers();
  while (doomed.length > 0) {
    const lost = doomed.splice(0, 3);
    assert.ok(Math.max(...holdersAmong(lost, stripes)) > 0);
    for (const { dir, stop } of lost) {
      await stop('SIGKILL');
      rmSync(dir, { recursive: true });
    }
    assert.equal((await volume.json('scrub', '--repair')).health, 'safe');
    stripes = await locateOnElevenPeers();
  }
  await volume.unmount();

  rmSync(volume.home, { recursive: true });
  for (const peer of peers.slice(1, 4)) await peer.close();
  const second = volume.elsewhere('second');
  await second.ok('recover', address);
  await second.mount('--read-only');
  await assertSameTree(second.path('tree'), tree);
});

test('a member that joined while the volume was closed is given the label', { timeout: 120_000 }, async (t) => {
  const network = peerNetwork(t);
  const { address, joinAddress, peers } = await network.swarm(1);
  const [home, passphrase] = [network.newFolder(), 'a passphrase'];
  await createDrive({ home, passphrase, stores: [{ address }], kdfCost: { memoryKiB: 8, passes: 1 } });
  const newcomer = await network.peer({ join: joinAddress });
  await (await openDrive({ home, secret: { passphrase }, background: false })).close();
  const labelOf = ({ dir }) => readFileSync(join(dir, 'spaces/swarm/label'));
  assert.deepEqual(labelOf(newcomer), labelOf(peers[0]));
});

test('a member that was away during passwd loses its old anchors when it returns', { timeout: 120_000 }, async (t) => {
  const network = peerNetwork(t);
  const { address, peers } = await network.swarm(4);
  const [home, passphrase] = [network.newFolder(), 'a passphrase'];
  await createDrive({
    home,
    passphrase,
    stores: [{ address }],
    k: 1,
    n: 2,
    unitSizeBytes: 4096,
    kdfCost: { memoryKiB: 8, passes: 1 },
  });
  const away = peers.pop();
  await away.close();
  const { volume, unlock } = await openVolume({ home, secret: { passphrase }, background: false });
  const drive = driveOver(volume, unlock);
  network.atEnd(() => drive.close());
  const { keyList, pool } = volume.parts.context;
  const [holder, old] = [
    [...pool.holders.values()].find(({ member }) => member === away.key),
    keyList.settings.require('identity'),
  ];
  const anchors = [old.passphrase, old.recovery].map((one) =>
    objectName(tokenOf({ trail: anchorTrail(one), level: 0, number: 1 }, holder)),
  );
  const left = () => anchors.filter((name) => existsSync(join(away.dir, 'spaces/swarm', name)));
  assert.deepEqual(await drive.changePassphrase('another'), { absentMembers: 1, k: 1 });
  assert.deepEqual(left(), anchors);
  await network.peer({ dir: away.dir });
  await eventually(async () => {
    await drive.sync();
    assert.deepEqual(left(), []);
  });
});
