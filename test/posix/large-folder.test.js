import assert from 'node:assert/strict';
import { closeSync, mkdirSync, opendirSync, openSync, readdirSync, unlinkSync } from 'node:fs';
import { test } from 'node:test';
import { mountVolume } from '../support/cli-volume.js';
import { expectStatus, run } from '../support/run-cli.js';
import { DRIVERS } from './caller.js';
import { expectNoFaults, remount } from './cases.js';

const ENTRIES = 100_000;
const FILL = `import os\nfor index in range(${ENTRIES}): os.mknod(f'entry-{index}')`;

test('a folder of 100,000 entries lists each once while others come and go', { timeout: 300_000 }, async (t) => {
  const volume = await mountVolume(t);
  const folder = volume.path('large');
  mkdirSync(folder);
  expectStatus(await run('/usr/bin/python3', ['-c', FILL], { cwd: folder, timeoutMs: 200_000 }));
  const present = new Set(Array.from({ length: ENTRIES }, (_, index) => `entry-${index}`));

  for (const [round, driver] of DRIVERS.entries()) {
    await remount(volume, '--driver', driver);
    const untouched = new Set(present);
    const listed = new Set();
    const listing = opendirSync(folder);
    for (let entry = listing.readSync(); entry; entry = listing.readSync()) {
      assert.ok(!listed.has(entry.name), `${driver} listed ${entry.name} twice`);
      listed.add(entry.name);
      if (listed.size % 500 !== 0) continue;
      // A stride that removes entries both behind and ahead of the listing.
      const removed = `entry-${((listed.size / 500) * 7918 + round) % ENTRIES}`;
      unlinkSync(`${folder}/${removed}`);
      present.delete(removed);
      untouched.delete(removed);
      const added = `${listed.size % 1000 ? 'a' : 'z'}-${driver}-${listed.size}`;
      closeSync(openSync(`${folder}/${added}`, 'wx'));
      present.add(added);
    }
    listing.closeSync();
    assert.deepEqual(
      [...untouched].filter((name) => !listed.has(name)),
      [],
    );
    assert.deepEqual(readdirSync(folder).sort(), [...present].sort());
  }
  await expectNoFaults(volume);
});
