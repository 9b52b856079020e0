import assert from 'node:assert/strict';
import { join } from 'node:path';
import { decodeLabel } from '../../dist/src/codec/label.js';
import { shuffle } from '../../dist/src/world.js';
import { Contents, textOf } from '../support/contents.js';
import { keyListOf } from '../support/old-keys.js';
import { auditPool } from '../support/pool-audit.js';
import { copyHome, restoreHome, UNIT_BYTES } from '../support/virtual-process.js';
import { PASSPHRASE, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const OLD = { create: () => ({ format: 1 }) };
const labelFormats = ({ stores }) => new Set(stores.map(({ label }) => decodeLabel(label).format));

async function fill(volume, stripes = 10) {
  const bytes = textOf(volume.random, stripes * STRIPE_BYTES);
  for (const name of ['one', 'two']) await volume.write(name, bytes);
  await volume.drive.createSnapshot('then');
  await volume.sync();
  return bytes.length;
}

volumeTest('a volume of format 1 stays so, in its rows and its labels', OLD, async (volume) => {
  const sizeBytes = await fill(volume);
  await volume.drive.rekey({ all: true });
  await volume.drive.purge();
  await assert.rejects(volume.drive.setSaving({ compress: true }), /scarfs upgrade/);
  const { format, storedBytes } = (await volume.drive.status()).space;
  assert.deepEqual([format, storedBytes, labelFormats(volume)], [1, 2 * sizeBytes, new Set([1])]);
  for (const running of [volume.running, await volume.recover('second')])
    assert.equal(running.volume.parts.context.keyList.database.format, 1);
});

volumeTest('an upgrade moves no stripe, and old ones change as they move', OLD, async (volume) => {
  const sizeBytes = await fill(volume);
  const units = await volume.unitsOf('/');
  assert.deepEqual(await volume.drive.upgrade({}), {
    moved: 0,
    waiting: 0,
    unreadable: 0,
    problem: null,
    fromFormat: 1,
    format: 2,
  });
  assert.deepEqual([await volume.unitsOf('/'), labelFormats(volume)], [units, new Set([2])]);
  await volume.assertFiles();
  await volume.clock.sleep(120_000);
  assert.ok((await volume.drive.status()).space.storedBytes < sizeBytes);
  await volume.sync();
  await volume.assertFiles(await volume.recover('second', volume.stores.slice(2)));
});

volumeTest('an upgrade waits for a store that is away', OLD, async (volume) => {
  volume.stores[0].fault = 'unplugged';
  await assert.rejects(volume.drive.upgrade({}), /needs every store/);
  assert.equal(keyListOf(volume).format, 1);
});

volumeTest('a home from before the upgrade catches up, and changes no label back', OLD, async (volume) => {
  await fill(volume, 2);
  await volume.drive.close();
  restoreHome(join(volume.folder, 'old'), copyHome(volume.running.home));
  volume.running = await volume.spawn().open(PASSPHRASE);
  await volume.drive.upgrade({ rewrites: true });
  await volume.drive.close();
  const old = volume.spawn('old');
  old.onStep = (name) => assert.notEqual(name, 'writeLabel');
  await old.open(PASSPHRASE, { access: 'take-over' });
  assert.equal((await old.drive.status()).space.format, 2);
  await volume.assertFiles(old);
});

volumeTest(
  'an upgrade that is killed at any write loses nothing, and finishes when run again',
  { ...OLD, stores: 2 },
  async (volume) => {
    await volume.write('file', textOf(volume.random, 9000));
    await volume.sync();
    const moments = [];
    volume.running.onStep = (name) => {
      if (['put', 'delete', 'writeLabel', 'syncedFile'].includes(name))
        moments.push([copyHome(volume.running.home), volume.stores.map((store) => store.clone())]);
    };
    await volume.drive.upgrade({ rewrites: true });
    await volume.running.stop();
    assert.ok(moments.length > 10);
    for (const [index, [home, stores]] of moments.entries()) {
      const heir = volume.spawn(
        `heir-${index}`,
        stores.map((store) => store.clone()),
      );
      await heir.recover(PASSPHRASE);
      await volume.assertFiles(await heir.open(PASSPHRASE, { access: 'read' }));
      await heir.stop();
      restoreHome(volume.running.home, home);
      const again = await volume.spawn('home', stores).open(PASSPHRASE);
      assert.equal((await again.drive.upgrade({ rewrites: true })).problem, null);
      assert.equal((await again.drive.sync()).outcome, 'synced');
      assert.deepEqual(labelFormats({ stores }), new Set([2]));
      assert.ok((await again.drive.status()).space.storedBytes < 4500);
      await volume.assertFiles(again);
      await auditPool(again);
      await again.stop();
    }
  },
);

async function loseUnits(volume, path, firstStripe = 0) {
  const stripes = (await volume.drive.locate(path)).stripes.slice(firstStripe);
  for (const { store, name } of stripes.flatMap(({ units }) => units))
    volume.stores.find(({ address }) => address === store).objects.delete(name);
  await volume.reopen({ background: false });
}

volumeTest('a good copy is not given up for one that is damaged unseen', OLD, async (volume) => {
  const bytes = volume.random.bytes(3 * STRIPE_BYTES);
  await volume.write('good', bytes);
  await volume.drive.upgrade({});
  await volume.write('damaged', bytes);
  await volume.sync();
  await loseUnits(volume, '/damaged');
  assert.ok((await volume.drive.upgrade({ rewrites: true })).unreadable > 0);
  volume.remove('damaged');
  await volume.assertFiles();
});

volumeTest('a rewrite counts only the stripes that it could not read as unreadable', OLD, async (volume) => {
  await volume.write('lost', STRIPE_BYTES);
  await volume.write('whole', 5 * STRIPE_BYTES);
  await volume.sync();
  await loseUnits(volume, '/lost');
  const { moved, unreadable } = await volume.drive.upgrade({ rewrites: true });
  assert.deepEqual([moved, unreadable], [5, 1]);
});

function leaveRoom(volume, units) {
  for (const store of volume.stores) store.capacityBytes = store.usedBytes + units * UNIT_BYTES;
  return volume.reopen({ background: false });
}

const COPIES = ['one', 'two', 'three', 'four'];

volumeTest('a rewrite with little room finds as many repeats as one with plenty', OLD, async (volume) => {
  const bytes = volume.random.bytes(31 * STRIPE_BYTES);
  for (const name of COPIES) await volume.write(name, bytes);
  await volume.drive.createSnapshot('then');
  for (const name of COPIES.slice(2)) volume.remove(name);
  await volume.sync();
  await volume.drive.upgrade({});
  await leaveRoom(volume, 45);
  assert.equal((await volume.drive.upgrade({ rewrites: true })).problem, null);
  assert.equal((await volume.drive.status()).space.storedBytes, bytes.length);
  await volume.assertFiles();
  await volume.assertFiles(await volume.recover('second'));
});

volumeTest('a rewrite makes the room that it needs out of what it has saved', OLD, async (volume) => {
  for (let index = 0; index < 60; index++) await volume.write(`file-${index}`, textOf(volume.random, STRIPE_BYTES));
  await volume.sync();
  await volume.drive.upgrade({});
  await leaveRoom(volume, 25);
  assert.equal((await volume.drive.upgrade({ rewrites: true })).problem, null);
  const { poolBytes } = (await volume.drive.status()).space;
  await volume.sync();
  assert.equal((await volume.drive.status()).space.poolBytes, poolBytes);
  await volume.assertFiles();
});

volumeTest('an upgrade tells the owner of a full pool to make room', OLD, async (volume) => {
  await volume.write('file', STRIPE_BYTES);
  await volume.sync();
  await leaveRoom(volume, 0);
  await assert.rejects(volume.drive.upgrade({}), /no space left.*Make room on them, or delete files/);
});

const rewrite = ({ running }, ids) => running.volume.parts.bulkMoves.move(ids, 'reshape', 'Rewriting', {});

volumeTest('a stripe is rewritten although the next one of its file is lost', OLD, async (volume) => {
  const ino = await volume.write('file', 2 * STRIPE_BYTES);
  await volume.sync();
  await volume.drive.upgrade({});
  const [first] = keyListOf(volume).extents.within(ino, 0, 1);
  await loseUnits(volume, '/file', 1);
  assert.deepEqual(await rewrite(volume, [first.stripe]), { moved: 1, waiting: 0, unreadable: 0, problem: null });
  const bytes = Buffer.alloc(STRIPE_BYTES);
  await volume.running.fileSystem.read(ino, 0, bytes);
  assert.ok(bytes.equals(volume.files.get('file').subarray(0, STRIPE_BYTES)));
});

/** Writes over a part of a file, or copies a part of another there. */
async function patch(volume, contents, inodes) {
  const { random, files, running } = volume;
  const [name, other] = [random.pick(COPIES), random.pick(COPIES)];
  const bytes = Buffer.from(files.get(name));
  const [from, to] = [random.below(2 * STRIPE_BYTES), random.below(2 * STRIPE_BYTES)];
  const sizeBytes = 1 + random.below(2 * STRIPE_BYTES);
  const part = name === other ? contents.next(sizeBytes) : files.get(other).subarray(from, from + sizeBytes);
  running.fileSystem.open(inodes[name], true);
  const count =
    name === other
      ? await running.fileSystem.write(inodes[name], to, part.subarray(0, sizeBytes))
      : await running.fileSystem.copyRange(inodes[other], from, inodes[name], to, sizeBytes);
  running.fileSystem.release(inodes[name]);
  part.copy(bytes, to, 0, count ?? sizeBytes);
  files.set(name, bytes);
}

for (const choices of [{ format: 1 }, { dedup: false }, { format: 1, pack: false }]) {
  const name = `stripes rewritten in any order keep every version, from ${JSON.stringify(choices)}`;
  volumeTest(name, { create: () => choices, open: { background: false } }, async (volume) => {
    const { random, files } = volume;
    const contents = new Contents(random);
    const inodes = {};
    for (const name of COPIES)
      inodes[name] = await volume.write(name, Buffer.concat([contents.next(9000), textOf(random, 6 * STRIPE_BYTES)]));
    const versions = new Map();
    for (const snapshot of ['a', 'b', 'c']) {
      for (let round = 0; round < 4; round++) await patch(volume, contents, inodes);
      await volume.drive.createSnapshot(snapshot);
      for (const [name, bytes] of files) versions.set(`.snapshots/${snapshot}/${name}`, bytes);
    }
    await volume.sync();
    await volume.drive.upgrade({ dedup: true });
    const ids = shuffle(volume.running.volume.parts.context.world, keyListOf(volume).stripes.idsOfFiles(0, 1000));
    while (ids.length > 0) assert.equal((await rewrite(volume, ids.splice(0, 1 + random.below(4)))).problem, null);
    await volume.sync();
    for (const [path, bytes] of versions) files.set(path, bytes);
    await volume.assertFiles();
    await auditPool(volume.running);
  });
}
