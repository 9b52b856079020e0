/** What compression and deduplication save, and that they weaken nothing. */
import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { textOf } from '../support/contents.js';
import { allPlaintext, keyListOf } from '../support/old-keys.js';
import { auditPool } from '../support/pool-audit.js';
import { STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const SIZE = 20 * STRIPE_BYTES;
/** The last chunk of a file may be too short to be shared. */
const UNNAMED_BYTES = 256;
const spaceOf = async (volume) => (await volume.drive.status()).space;
const extentsOf = (volume, ino) => [...keyListOf(volume).extents.within(ino, 0, 2 ** 40)];
const stripesOf = (volume, ino) => new Set(extentsOf(volume, ino).map(({ stripe }) => stripe));

/** Writes in steps, with an fsync after each. */
async function writeSlowly(volume, name, bytes, stepBytes) {
  const { fileSystem } = volume.running;
  const { ino } = fileSystem.create(1, Buffer.from(name), {
    mode: constants.S_IFREG | 0o644,
    umask: 0,
    uid: 0,
    gid: 0,
  });
  fileSystem.open(ino, true);
  for (let offset = 0; offset < bytes.length; offset += stepBytes) {
    await fileSystem.write(ino, offset, bytes.subarray(offset, offset + stepBytes));
    await fileSystem.fsync(ino);
  }
  fileSystem.release(ino);
  volume.files.set(name, bytes);
  return ino;
}

volumeTest('text shrinks, noise does not grow, and both come back from k stores', {}, async (volume) => {
  await volume.write('noise', SIZE);
  await volume.sync();
  assert.equal((await spaceOf(volume)).storedBytes, SIZE);
  assert.equal(stripesOf(volume, 2).size, 20);
  await volume.write('text', textOf(volume.random, SIZE));
  await volume.sync();
  const { fileBytes, storedBytes, savedByCompressionBytes, savedByDedupBytes } = await spaceOf(volume);
  assert.deepEqual([fileBytes, savedByDedupBytes, storedBytes + savedByCompressionBytes], [2 * SIZE, 0, 2 * SIZE]);
  assert.ok(stripesOf(volume, 3).size < 10);
  await volume.assertFiles(await volume.recover('second', volume.stores.slice(2)));
});

volumeTest('a copy costs no stripe, a shifted one few, and the last reference frees the room', {}, async (volume) => {
  const bytes = volume.random.bytes(SIZE);
  const first = await volume.write('first', bytes);
  await volume.drive.createSnapshot('then');
  volume.remove('first');
  await volume.sync();
  const before = new Set(keyListOf(volume).stripes.idsOfFiles(0, 1000));
  const copy = await volume.write('copy', bytes);
  await volume.write('shifted', Buffer.concat([Buffer.from('inserted'), bytes]));
  await volume.sync();
  assert.ok(first !== copy && [...stripesOf(volume, copy)].every((id) => before.has(id)));
  assert.ok((await spaceOf(volume)).storedBytes < 1.1 * SIZE);

  await volume.drive.deleteSnapshots(['then']);
  volume.remove('copy');
  await volume.sync();
  await volume.assertFiles();
  volume.remove('shifted');
  await volume.sync();
  assert.deepEqual(keyListOf(volume).stripes.idsOfFiles(0, 1000), []);
  await auditPool(volume.running);
});

volumeTest('a file that repeats itself is stored once', {}, async (volume) => {
  const block = volume.random.bytes(3 * STRIPE_BYTES);
  await volume.write('file', Buffer.concat([...Array(8).fill(block), Buffer.alloc(SIZE)]));
  await volume.sync();
  assert.ok((await spaceOf(volume)).storedBytes < 1.5 * block.length);
  await volume.assertFiles();
});

volumeTest('fsyncs on the way move no border of a chunk', {}, async (volume) => {
  const bytes = volume.random.bytes(5 * STRIPE_BYTES);
  await writeSlowly(volume, 'slow', bytes, 700);
  await volume.write('quick', bytes);
  await volume.sync();
  assert.ok((await spaceOf(volume)).savedByDedupBytes > bytes.length - UNNAMED_BYTES);
  await volume.assertFiles();
});

for (const [move, act] of Object.entries({
  'a rekey': ({ drive }) => drive.rekey({ all: true }),
  'a change of k': ({ drive }) => drive.setCoding({ k: 1 }),
  'compressing anew': ({ drive }) => drive.upgrade({ moveLevel: 9, rewrites: true }),
})) {
  volumeTest(`chunks stay shared, and can be found, after ${move}`, {}, async (volume) => {
    const bytes = Buffer.concat([textOf(volume.random, SIZE / 4), volume.random.bytes(SIZE / 4)]);
    for (const name of ['one', 'two']) await volume.write(name, bytes);
    await volume.sync();
    const before = await volume.unitsOf('/one');
    assert.equal((await act(volume)).problem, null);
    await volume.write('three', bytes);
    await volume.sync();
    assert.ok((await volume.unitsOf('/one')).every(({ name }) => !before.some((old) => old.name === name)));
    assert.ok((await spaceOf(volume)).savedByDedupBytes > 2 * (bytes.length - UNNAMED_BYTES));
    await volume.assertFiles();
  });
}

for (const lostUnits of [1, 3]) {
  volumeTest(`writing a file again shares no stripe that is known to lack ${lostUnits}`, {}, async (volume) => {
    const bytes = volume.random.bytes(2 * STRIPE_BYTES);
    const ino = await volume.write('old', bytes);
    await volume.sync();
    for (const { store, name } of await volume.unitsOf('/old'))
      volume.stores
        .slice(0, lostUnits)
        .find(({ address }) => address === store)
        ?.objects.delete(name);
    await volume.reopen({ background: false });
    await volume.drive.scrub({});
    const [damaged, again] = [stripesOf(volume, ino), await volume.write('new', bytes)];
    await volume.running.fileSystem.fsync(again);
    assert.ok([...stripesOf(volume, again)].every((id) => !damaged.has(id)));
    volume.remove('old');
    await volume.write('third', bytes);
    await volume.sync();
    assert.equal((await spaceOf(volume)).storedBytes, bytes.length);
    await volume.assertFiles();
  });
}

volumeTest('scattered overwrites are compressed and shared once the file is put in order', {}, async (volume) => {
  const bytes = textOf(volume.random, 4 * STRIPE_BYTES);
  const ino = await volume.write('file', bytes.length);
  await volume.sync();
  for (const offset of volume.random.shuffled(
    Array.from({ length: Math.ceil(bytes.length / 200) }, (_, index) => 200 * index),
  ))
    await volume.running.fileSystem.write(ino, offset, bytes.subarray(offset, offset + 200));
  volume.files.set('file', bytes);
  await volume.sync();
  assert.equal((await spaceOf(volume)).storedBytes, bytes.length);
  await volume.clock.sleep(90_000);
  await volume.write('copy', bytes);
  await volume.sync();
  const { storedBytes, savedByDedupBytes } = await spaceOf(volume);
  assert.ok(storedBytes < bytes.length / 2);
  assert.ok(savedByDedupBytes > bytes.length - UNNAMED_BYTES);
  await volume.assertFiles();
});

volumeTest('with packing off, no two files share a stripe', { create: () => ({ pack: false }) }, async (volume) => {
  const bytes = textOf(volume.random, 4 * STRIPE_BYTES);
  const inos = [await volume.write('one', bytes), await volume.write('two', bytes)];
  await volume.drive.upgrade({ moveLevel: 5, rewrites: true });
  const [one, two] = inos.map((ino) => stripesOf(volume, ino));
  assert.ok([...one].every((id) => !two.has(id)));
  await volume.assertFiles();
});

volumeTest('each can be turned off, and on again', { create: () => ({ compress: false }) }, async (volume) => {
  const savedBy = async (choices) => {
    const before = await volume.drive.setSaving(choices);
    const bytes = textOf(volume.random, STRIPE_BYTES);
    for (const copy of [1, 2]) await volume.write(`${volume.files.size} ${copy}`, bytes);
    await volume.sync();
    const after = await spaceOf(volume);
    return ['savedByCompressionBytes', 'savedByDedupBytes'].map((name) => after[name] > before[name]);
  };
  assert.deepEqual(await savedBy({}), [false, true]);
  assert.deepEqual(await savedBy({ dedup: false }), [false, false]);
  assert.deepEqual(await savedBy({ compress: true }), [true, false]);
  assert.deepEqual(await savedBy({ dedup: true }), [true, true]);
  await assert.rejects(volume.drive.setSaving({ moveLevel: 20 }), { kind: 'usage' });
  await volume.assertFiles();
});

for (const [way, act] of Object.entries({
  purge: ({ drive }) => drive.purge(),
  'a rekey': ({ drive }) => drive.rekey({ all: true }),
})) {
  volumeTest(`${way} takes truncated bytes out of their frame`, {}, async (volume) => {
    const secret = volume.random.bytes(200);
    const bytes = Buffer.concat([Buffer.alloc(400, 'kept '), secret]);
    const ino = await volume.write('file', bytes);
    await volume.sync();
    const [{ chunk, frameBytes }] = extentsOf(volume, ino);
    assert.ok(frameBytes > secret.length);
    await volume.running.fileSystem.setattr(ino, { sizeBytes: 400 });
    volume.files.set('file', bytes.subarray(0, 400));
    await act(volume);
    await volume.sync();
    assert.deepEqual(
      extentsOf(volume, ino).map(({ plainBytes }) => plainBytes),
      [400],
    );
    assert.deepEqual(
      [...keyListOf(volume).stripes.placed()].filter(({ role, sizeBytes }) => role !== 2 && sizeBytes > secret.length),
      [],
    );
    if (way === 'purge') assert.ok(!(await allPlaintext(volume)).includes(chunk));
    await volume.assertFiles();
  });
}

volumeTest('a chunk that is out of reach is stored anew, however few stores are left', {}, async (volume) => {
  const bytes = volume.random.bytes(2 * STRIPE_BYTES);
  await volume.write('old', bytes);
  await volume.sync();
  for (const store of volume.stores.slice(1)) store.fault = 'unplugged';
  volume.running.volume.parts.cache.drop();
  await volume.drive.status();
  const ino = await volume.write('new', bytes);
  await volume.running.fileSystem.fsync(ino);
  const read = Buffer.alloc(bytes.length);
  await volume.running.fileSystem.read(ino, 0, read);
  assert.ok(read.equals(bytes));
});

for (const dedups of [
  [false, false],
  [false, true, false],
]) {
  volumeTest(`a rewrite shares copies that were stored with deduplication set to ${dedups}`, {}, async (volume) => {
    const bytes = volume.random.bytes(SIZE);
    for (const [index, dedup] of dedups.entries()) {
      await volume.drive.setSaving({ dedup });
      await volume.write(`copy ${index}`, bytes);
      await volume.sync();
    }
    assert.equal((await spaceOf(volume)).storedBytes, dedups.length * SIZE);
    await volume.drive.upgrade({ dedup: true, rewrites: true });
    assert.ok((await spaceOf(volume)).storedBytes <= SIZE + UNNAMED_BYTES);
    await volume.assertFiles();
    await auditPool(volume.running);
  });
}
