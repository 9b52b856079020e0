import assert from 'node:assert/strict';
import { randomBytes, randomInt } from 'node:crypto';
import { existsSync } from 'node:fs';
import { open, readFile, writeFile } from 'node:fs/promises';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { mountVolume } from '../support/cli-volume.js';
import { eventually, expectStatus, shell } from '../support/run-cli.js';
import { assertSameTree, copyTree, makeSampleTree } from '../support/sample-tree.js';
import { digestOf, fingerprint, unitPaths, unitsOfFile } from '../support/stored-units.js';

const STRIPES = 3;

/** Remounted, so that reads reach the stores. Nothing of `unread` but its tail may share a stripe. */
async function volumeWithFiles(t, ...mountOptions) {
  const volume = await mountVolume(t);
  const bytes = randomBytes(STRIPES * 800_000);
  await writeFile(volume.path('read'), bytes);
  await volume.ok('sync');
  await writeFile(volume.path('unread'), randomBytes(bytes.length));
  await volume.unmount();
  // Only while it is unmounted can no stripe move between `locate` and the reading of its units.
  const units = (await unitsOfFile(volume, '/read')).flat();
  assert.ok(units.length >= STRIPES * 5);
  const digests = new Set(units.map(digestOf));
  await volume.mount(...mountOptions);
  const assertGone = () => {
    assert.deepEqual(units.filter(existsSync), []);
    assert.ok(!unitPaths(...volume.stores).some((path) => digests.has(digestOf(path))));
  };
  return { volume, bytes, units, assertGone };
}

// These mostly wait, so they do it side by side.
describe('rekeying', { concurrency: true }, () => {
  test('a file that was read moves unaided within two minutes', async (t) => {
    const { volume, bytes, units, assertGone } = await volumeWithFiles(t);
    assert.ok((await readFile(volume.path('read'))).equals(bytes));
    await eventually('the old units are gone', () => !units.some(existsSync), 120_000);
    await volume.unmount();
    assertGone();
  });

  test('an idle volume writes nothing', async (t) => {
    const { volume } = await volumeWithFiles(t);
    await volume.ok('sync');
    const before = fingerprint(...volume.stores);
    await sleep(40_000);
    await volume.ok('status');
    await volume.ok('sync');
    await volume.unmount();
    assert.deepEqual(fingerprint(...volume.stores), before);
  });

  test('a change reaches the pool unaided within 30 s', async (t) => {
    const volume = await mountVolume(t);
    await writeFile(volume.path('file'), 'no sync');
    await sleep(30_000);
    await volume.kill();
    await shell('rm -r "$1"', volume.home);
    await volume.ok('recover', ...volume.stores.slice(2));
    await volume.mount();
    assert.equal(await readFile(volume.path('file'), 'utf8'), 'no sync');
  });

  test('with --rekey DURATION, what nobody reads moves too', async (t) => {
    const { volume, bytes, units } = await volumeWithFiles(t, '--rekey', '20s', '--delete-delay', '1s');
    await eventually('the old units are gone', () => !units.some(existsSync), 120_000);
    assert.ok((await readFile(volume.path('read'))).equals(bytes));
  });

  test('rekey --pending moves what was read, also after an unmount, and nothing else', async (t) => {
    const { volume, bytes, assertGone } = await volumeWithFiles(t);
    const unread = await volume.json('locate', 'unread');
    await readFile(volume.path('read'));
    await volume.unmount();
    await volume.ok('rekey', '--pending');
    await volume.ok('sync');
    assertGone();
    assert.deepEqual(await volume.json('locate', '/unread'), unread);
    await volume.mount();
    assert.ok((await readFile(volume.path('read'))).equals(bytes));
  });

  test('with --rekey off, only what is named moves', async (t) => {
    const { volume, units, assertGone } = await volumeWithFiles(t, '--rekey', 'off');
    await readFile(volume.path('read'));
    assert.equal((await volume.json('rekey', '--pending')).moved, 0);
    assert.ok(units.every(existsSync));
    await volume.ok('rekey', 'first drive/read');
    await volume.ok('sync');
    assertGone();
  });

  test('a file stays correct while it is read, appended to and overwritten during its move', async (t) => {
    let { volume, bytes } = await volumeWithFiles(t);
    const file = await open(volume.path('read'), 'r+');
    let moving = true;
    const moves = (async () => {
      for (let round = 0; round < 4; round++) await volume.ok('rekey', '--all');
    })().finally(() => {
      moving = false;
    });
    while (moving) {
      const offset = randomInt(2) ? bytes.length : randomInt(bytes.length);
      const piece = randomBytes(randomInt(1, 20_000));
      await file.write(piece, 0, piece.length, offset);
      bytes = Buffer.concat([bytes.subarray(0, offset), piece, bytes.subarray(offset + piece.length)]);
      await shell('dd if="$1" iflag=nocache count=0 status=none', volume.path('read'));
      assert.ok((await readFile(volume.path('read'))).equals(bytes));
      await sleep(50);
    }
    await moves;
    await file.close();
    await volume.unmount();
    await volume.mount();
    assert.ok((await readFile(volume.path('read'))).equals(bytes));
  });

  test('after rekey --master, the passphrase and the recovery key still recover everything', async (t) => {
    const volume = await mountVolume(t);
    const tree = makeSampleTree(volume.root);
    await copyTree(tree, volume.path('tree'));
    await volume.ok('sync');
    await volume.ok('rekey', '--master');
    await volume.unmount();
    await volume.ok('scrub');
    await writeFile(`${volume.root}/key`, volume.recoveryKey);
    for (const [name, ...secret] of [['second'], ['third', '--recovery-key-file', 'key']]) {
      const other = volume.elsewhere(name);
      expectStatus(await other.run('recover', ...secret, ...volume.stores.slice(1, 4)));
      await other.mount('--read-only', ...secret);
      await assertSameTree(other.path('tree'), tree);
    }
  });
});
