import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { rmSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';
import { mountVolume } from '../support/cli-volume.js';
import { killRounds } from '../support/kill-rounds.js';
import { eventually, expectStatus, runCli, shell } from '../support/run-cli.js';
import { assertSameTree, copyTree, makeSampleTree } from '../support/sample-tree.js';
import { unitPaths } from '../support/stored-units.js';

test('five rounds of kill -9 under load lose no fsynced byte', async (t) => {
  await killRounds(await mountVolume(t), 5);
});

test('the pool stands alone after a crash in mid-relocation, and after two rounds of losing two stores', async (t) => {
  const volume = await mountVolume(t, { init: ['--unit-size', '32K'] });
  const tree = makeSampleTree(volume.root);
  await writeFile(join(tree, 'huge'), randomBytes(15_000_000));
  await copyTree(tree, volume.path('tree'));
  // The limit makes the relocation last long enough to be cut short.
  await volume.ok('sync');
  await volume.ok('store', 'set', volume.stores[0], '--bandwidth', '5M');
  await volume.unmount();
  await volume.mount();
  await assertSameTree(volume.path('tree'), tree);
  const old = new Set(unitPaths(volume.stores[0]));
  const pid = await volume.daemonPid();
  const relocation = volume.start('rekey', '--pending');
  await eventually(
    'stripes have moved',
    () => unitPaths(volume.stores[0]).filter((path) => !old.has(path)).length > 30,
  );
  process.kill(pid, 'SIGKILL');
  assert.match(expectStatus(await relocation.done, 1).stderr, /daemon ended/);

  const [a, b, c, d, e] = volume.stores;
  for (const folder of [volume.home, b, d]) rmSync(folder, { recursive: true });
  await volume.ok('recover', e, a, c);
  await volume.mount();
  await assertSameTree(volume.path('tree'), tree);

  for (const name of ['new 1', 'new 2']) await volume.ok('store', 'add', name);
  for (const lost of [b, d]) await volume.ok('store', 'remove', lost);
  await volume.ok('scrub', '--repair');
  await volume.unmount();
  for (const folder of [volume.home, a, e]) rmSync(folder, { recursive: true });
  await volume.ok('recover', 'new 2', c, 'new 1');
  await volume.mount();
  await assertSameTree(volume.path('tree'), tree);
});

test('unmount clears the mount point of a dead daemon, and does not call that success unless it syncs', async (t) => {
  const volume = await mountVolume(t);
  await writeFile(volume.path('file'), 'fsynced', { flush: true });
  await volume.kill();
  const env = { XDG_STATE_HOME: volume.env.XDG_STATE_HOME };
  assert.match(expectStatus(await runCli(['unmount', volume.mountPoint], { env }), 1).stderr, /may not be in the pool/);
  assert.equal(volume.isMounted(), false);
  await volume.mount();
  await volume.kill();
  await volume.unmount();
  await shell('rm -r "$1"', volume.home);
  await volume.ok('recover', ...volume.stores);
  await volume.mount();
  assert.equal(await readFile(volume.path('file'), 'utf8'), 'fsynced');
});

test('with --fsync pool, an fsync survives the loss of the machine', async (t) => {
  const volume = await mountVolume(t, { mount: ['--fsync', 'pool'] });
  await writeFile(volume.path('file'), 'in the pool', { flush: true });
  await volume.kill();
  rmSync(volume.home, { recursive: true });
  volume.unplug(0, 1);
  await volume.ok('recover', ...volume.stores.slice(2));
  await volume.mount();
  assert.equal(await readFile(volume.path('file'), 'utf8'), 'in the pool');
});
