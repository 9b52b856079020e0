/** A store at a new address may be a copy that was not finished. */
import assert from 'node:assert/strict';
import { cpSync, readdirSync, rmSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { makeVolume } from '../support/cli-volume.js';
import { writeMany } from '../support/many-files.js';
import { expectStatus } from '../support/run-cli.js';

/** `cp` leaves the first when it is interrupted, and the second when its disk is full. */
const FAULTS = { 'lacks units': rmSync, 'has empty units': truncateSync, 'is whole': null };

/** Moves the first store, with the fault in the units of the files. */
async function movedStore(t, fault) {
  const volume = await makeVolume(t, { stores: 3 });
  const [original, copy, source] = [volume.stores[0], join(volume.root, 'copy'), join(volume.root, 'files')];
  writeMany(source, 'file', 10, 500_000);
  await volume.ok('backup', source);
  const units = await volume.json('locate', '/files/file-0');
  cpSync(original, copy, { recursive: true });
  rmSync(original, { recursive: true });
  const own = readdirSync(copy).filter((name) => JSON.stringify(units).includes(name));
  assert.ok(own.length > 0);
  for (const name of fault ? own : []) fault(join(copy, name));
  return { volume, original, copy };
}

const hasWarned = ({ stderr }) => /copy lacks some of its units/.test(stderr);

for (const [name, fault] of Object.entries(FAULTS)) {
  test(`store set --address leaves a whole store, given a copy that ${name}`, async (t) => {
    const { volume, original, copy } = await movedStore(t, fault);
    assert.equal(hasWarned(await volume.ok('store', 'set', original, '--address', copy)), fault !== null);
    await volume.ok('scrub');
  });

  test(`recover notices whether a copy ${name}`, async (t) => {
    const { volume, copy } = await movedStore(t, fault);
    const heir = volume.elsewhere('heir');
    assert.equal(hasWarned(await heir.ok('recover', copy, ...volume.stores.slice(1))), fault !== null);
    expectStatus(await heir.run('status'), fault ? 3 : 0);
    await heir.mount('--take-over');
    await heir.unmount();
    await heir.ok('scrub');
  });
}

test('a quick scrub finds units that are cut short', async (t) => {
  const { volume, original, copy } = await movedStore(t, truncateSync);
  cpSync(copy, original, { recursive: true });
  expectStatus(await volume.run('scrub', '--quick'), 3);
});
