import assert from 'node:assert/strict';
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { mountVolume } from '../support/cli-volume.js';
import { BIN, expectStatus, run } from '../support/run-cli.js';

test("the guide's script stops when the drive is not mounted, and commands warn of files in its place", async (t) => {
  const guide = readFileSync(new URL('../../docs/backups.md', import.meta.url), 'utf8');
  const [, script] = /```sh\n([^`]*rsync [^`]*)```/.exec(guide);
  const volume = await mountVolume(t, { stores: 2 });
  const { root } = volume;
  symlinkSync(volume.mountPoint, join(root, 'drive'));
  mkdirSync(join(root, 'Documents'));
  writeFileSync(join(root, 'Documents/letter'), 'private');
  const env = { ...volume.env, HOME: root, NODE: process.execPath, BIN };
  const nightly = () => run('sh', ['-c', `scarfs() { "$NODE" "$BIN" "$@"; }\n${script}`], { env });

  assert.equal(expectStatus(await nightly()).stderr, '');
  assert.equal(readFileSync(volume.path('Documents/letter'), 'utf8'), 'private');
  await volume.unmount();
  assert.match(expectStatus(await nightly(), 1).stderr, /not mounted/);
  assert.deepEqual(readdirSync(volume.mountPoint), []);
  assert.equal((await volume.json('snapshot', 'list')).length, 1);
  assert.equal((await volume.ok('sync')).stderr, '');

  writeFileSync(volume.path('letter'), 'private');
  for (const args of [['sync'], ['snapshot', 'create', 'stale'], ['snapshot', 'prune', '--keep-last', '5']]) {
    assert.match((await volume.ok(...args)).stderr, /warning: .*not mounted.*first drive holds files.*not encrypted/);
  }
  await volume.mount();
  assert.equal((await volume.ok('sync')).stderr, '');
  await volume.unmount();
});
