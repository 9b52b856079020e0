import assert from 'node:assert/strict';
import { once } from 'node:events';
import { chmodSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';
import { makeVolume, mountVolume } from '../support/cli-volume.js';
import { BIN, expectStatus, shell } from '../support/run-cli.js';
import { AS_ROOT } from '../support/small-disk.js';

test('purge and a new recovery key work on a mounted volume', async (t) => {
  const volume = await mountVolume(t, { stores: 3 });
  for (const name of ['kept', 'gone']) writeFileSync(volume.path(name), name);
  await volume.ok('sync');
  rmSync(volume.path('gone'));
  assert.deepEqual(await volume.json('purge'), { rewrittenStripes: 1, snapshots: 0, shares: 0, problems: [] });
  const keyFile = join(volume.root, 'key.txt');
  writeFileSync(keyFile, (await volume.ok('passwd', '--new-recovery-key')).stdout);
  await volume.elsewhere('second').ok('recover', '--recovery-key-file', keyFile, ...volume.stores);
});

test("a home that others may write to is closed, and a stranger's socket is told nothing", async (t) => {
  const volume = await makeVolume(t, { stores: 1 });
  chmodSync(volume.home, 0o777);
  await volume.ok('status');
  assert.equal(statSync(volume.home).mode & 0o777, 0o700);

  let connections = 0;
  const socket = join(volume.home, 'control.sock');
  const server = createServer((client) => client.destroy(void connections++)).listen(socket);
  t.after(() => server.close());
  await once(server, 'listening');
  await shell(`${AS_ROOT}chown 4242 "$1"`, socket);
  const { stderr } = expectStatus(await volume.run('passwd', '--new-recovery-key'), 1);
  assert.match(stderr, /belongs to user 4242/);
  assert.equal(connections, 0);
});

test('the recovery key stays unless the new one is both shown and of use', async (t) => {
  const volume = await makeVolume(t, { stores: 3 });
  const keyFile = join(volume.root, 'key.txt');
  writeFileSync(keyFile, (await volume.ok('passwd', '--new-recovery-key')).stdout);
  const script = `SCARFS_HOME=$1 SCARFS_PASSPHRASE_FILE=$2 "$3" "$4" passwd --new-recovery-key 2>&1 >/dev/full || echo $?`;
  assert.match(await shell(script, volume.home, keyFile, process.execPath, BIN), /stays as it was.*\n1\n$/s);
  await volume.elsewhere('second').ok('recover', '--recovery-key-file', keyFile, ...volume.stores);
  volume.unplug(0);
  assert.equal(expectStatus(await volume.run('passwd', '--new-recovery-key'), 1).stdout, '');
});
