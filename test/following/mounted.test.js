/** The kernel keeps names, attributes and pages for as long as it is not told otherwise. */
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';
import { mountVolume } from '../support/cli-volume.js';
import { eventually } from '../support/run-cli.js';
import { fingerprint } from '../support/stored-units.js';

const MIB = 1024 * 1024;

async function readAt(file, offset, length) {
  const { buffer, bytesRead } = await file.read(Buffer.alloc(length), 0, length, offset);
  return buffer.subarray(0, bytesRead);
}

test('a read-only mount on a second home follows the writer', async (t) => {
  const volume = await mountVolume(t, { stores: 3 });
  const large = randomBytes(12 * MIB);
  await fs.mkdir(volume.path('folder'));
  for (const name of ['edited', 'replaced', 'removed', 'moded']) await fs.writeFile(volume.path('folder', name), name);
  await fs.writeFile(volume.path('large'), large);
  await volume.ok('sync');
  const second = volume.elsewhere('second');
  await second.ok('recover', ...volume.stores);
  await second.mount('--read-only');
  const at = (name) => second.path('folder', name);
  const view = async () => ({
    names: (await fs.readdir(second.path('folder'))).sort(),
    added: existsSync(at('added')),
    removed: existsSync(at('removed')),
    replaced: await fs.readFile(at('replaced'), 'utf8'),
    mode: (await fs.stat(at('moded'))).mode & 0o777,
    snapshots: await fs.readdir(second.path('.snapshots')),
    latest: await fs.readlink(second.path('.snapshots/latest')).catch(() => null),
  });
  const [edited, opened] = [await fs.open(at('edited')), await fs.open(second.path('large'))];
  try {
    assert.equal((await view()).added, false);
    assert.equal(`${await readAt(edited, 0, 6)}`, 'edited');
    assert.ok((await readAt(opened, 0, 100)).equals(large.subarray(0, 100)));

    // Only a program that reads from the page cache shows that the drive is in use.
    await fs.writeFile(volume.path('folder/edited'), 'EDITED', { flag: 'r+' });
    await fs.writeFile(volume.path('folder/added'), 'added');
    await fs.writeFile(volume.path('new'), 'another');
    await fs.rename(volume.path('new'), volume.path('folder/replaced'));
    await fs.rm(volume.path('folder/removed'));
    await fs.chmod(volume.path('folder/moded'), 0o600);
    await volume.ok('snapshot', 'create', 'first');
    await volume.ok('sync');
    await eventually('the open file has changed', async () => `${await readAt(edited, 0, 6)}` === 'EDITED');
    const expected = {
      names: ['added', 'edited', 'moded', 'replaced'],
      added: true,
      removed: false,
      replaced: 'another',
      mode: 0o600,
      snapshots: ['first'],
      latest: 'first',
    };
    await eventually('all is seen', async () => JSON.stringify(await view()) === JSON.stringify(expected));

    // This writes a checkpoint too.
    await fs.rm(volume.path('folder/added'));
    await volume.ok('rekey', '--all');
    await volume.unmount();
    const before = fingerprint(...volume.stores);
    assert.ok((await readAt(opened, 10 * MIB, MIB)).equals(large.subarray(10 * MIB, 11 * MIB)));
    await eventually('the name is gone', () => !existsSync(at('added')));
    await second.ok('export', 'large', 'copy');
    assert.ok((await fs.readFile(join(volume.root, 'copy'))).equals(large));
    assert.deepEqual(fingerprint(...volume.stores), before);
  } finally {
    await Promise.all([edited.close(), opened.close()]);
  }
});
