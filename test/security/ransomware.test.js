import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { prepareVolume } from '../support/cli-volume.js';
import { startLockedBucket } from '../support/locked-bucket.js';
import { peerNetwork } from '../support/peer-network.js';
import { expectRefusal, expectStatus, runCli, shell } from '../support/run-cli.js';
import { assertSameTree, makeSampleTree } from '../support/sample-tree.js';

const MONTH_MS = 30 * 86_400_000;

test('a writer that deletes everything and changes the passphrase is undone', { timeout: 400_000 }, async (t) => {
  const network = peerNetwork(t);
  const peers = [await network.peer({ keepDeletedMs: MONTH_MS }), await network.peer({ keepDeletedMs: MONTH_MS })];
  const bucket = await startLockedBucket(t);
  const mails = peers.map(({ invitation }, index) => {
    const path = join(network.root, `mail ${index}.txt`);
    writeFileSync(path, `Here it is:\r\n\r\n> ${invitation.replace(/.{70}/g, '$&\r\n> ')}\r\n\r\nBest wishes\r\n`);
    return path;
  });
  const volume = prepareVolume(t, { stores: () => [...mails, bucket.address], env: bucket.env });
  await volume.init('-k', '2', '--unit-size', '16K');
  assert.equal((await volume.json('store', 'set', mails[0], '--weight', '2')).weight, 2);
  const tree = makeSampleTree(volume.root);
  await volume.ok('import', tree, '/tree');
  await volume.ok('snapshot', 'create', 'monday');
  await sleep(2000);
  const safeMs = Date.now() - 1000;

  const theirs = join(volume.root, 'their passphrase');
  writeFileSync(theirs, 'pay us in three days\n');
  await volume.mount();
  await shell('rm -rf "$1"/*', volume.mountPoint);
  await volume.ok('snapshot', 'delete', 'monday');
  await volume.unmount();
  await volume.ok('passwd', '--new-passphrase-file', theirs, '--new-recovery-key');
  assert.match(expectStatus(await volume.run('purge', '--passphrase-file', theirs), 3).stderr, /is still kept by/);
  for (const { invitation } of peers) await (await network.store(invitation)).writeLabel(randomBytes(56));
  rmSync(volume.home, { recursive: true });

  const rescue = volume.elsewhere('rescue');
  assert.notEqual((await rescue.run('recover', ...volume.stores)).status, 0);
  const { times, warnings } = await rescue.json('recover', '--list', ...volume.stores);
  assert.match(warnings.join(), /KDF cost of 8 KiB and 1 pass, less than the default/);
  const { timeMs } = times.findLast((time) => time.timeMs <= safeMs + 1000);
  const time = new Date(timeMs).toISOString();
  assert.ok(times.every(({ untilMs }) => untilMs !== null));
  assert.ok(!existsSync(rescue.home));

  await t.test('but not from too few stores, nor to a time before the volume', async () => {
    expectRefusal(
      await rescue.run('recover', '--at', time, mails[0], volume.root),
      1,
      /keeps nothing that was deleted/,
    );
    expectRefusal(await rescue.run('recover', '--at', '2001-01-01', ...mails), 1, /recover --list/);
    expectRefusal(await rescue.run('recover', '--at', '2999-01-01', ...mails), 2, /past/);
    assert.ok(!existsSync(rescue.home));
  });

  await t.test('from the two peers, into a home that can only be read', async () => {
    const piped = { env: rescue.env, input: readFileSync(mails[1]) };
    expectRefusal(
      await runCli(['recover', '--passphrase-file', '-', mails[0], '-'], piped),
      2,
      /Standard input cannot give both/,
    );
    expectStatus(await runCli(['recover', '--at', time, mails[0], '-'], piped));
    assert.match(expectStatus(await rescue.run('mount', rescue.mountPoint, '--take-over'), 1).stderr, /earlier time/);
    await rescue.mount('--read-only');
    await assertSameTree(rescue.path('tree'), tree);
    assert.ok(existsSync(rescue.path('.snapshots', 'monday', 'tree')));
    await rescue.unmount();
    await rescue.ok('scrub');
  });

  await t.test('from a peer and the bucket, with the recovery key of that time', async () => {
    await peers[1].close();
    const [other, keyFile] = [volume.elsewhere('other'), join(volume.root, 'recovery key')];
    writeFileSync(keyFile, volume.recoveryKey);
    await other.ok('recover', '--recovery-key-file', keyFile, '--at', time, mails[0], bucket.address);
    await other.ok('export', '/tree', join(volume.root, 'restored'));
    await assertSameTree(join(volume.root, 'restored'), tree);
  });
});
