import assert from 'node:assert/strict';
import { mkdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { codec } from '../../dist/src/codec/select.js';
import { allPlaintext, keyListOf, partsOf } from '../support/old-keys.js';
import { auditPool } from '../support/pool-audit.js';
import { PASSPHRASE, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

/** Truncates a file, and deletes one that shares a pack. Returns all by which they could be known. */
async function leaveTraces(volume) {
  const cut = await volume.write('cut', STRIPE_BYTES);
  await volume.write('neighbour', 7000);
  const gone = await volume.write('a telling name', 300);
  for (let index = 0; index < 300; index++) await volume.write(`another telling name ${index}`, 0);
  await volume.sync();
  const [{ pieceKey }] = keyListOf(volume).extents.within(gone, 0, 1);
  const masked = Buffer.alloc(300);
  codec.mask(pieceKey, 0, volume.files.get('a telling name'), masked);
  const truncated = volume.files.get('cut').subarray(10_000, 10_100);
  const traces = { truncated, masked, pieceKey, name: Buffer.from('telling name') };
  for (const name of volume.files.keys()) if (name.includes('telling')) volume.remove(name);
  await volume.running.fileSystem.setattr(cut, { sizeBytes: 9000 });
  volume.files.set('cut', volume.files.get('cut').subarray(0, 9000));
  await volume.sync();
  return async () => {
    const plain = await allPlaintext(volume);
    return Object.keys(traces).filter((kind) => plain.includes(traces[kind]));
  };
}

volumeTest('a move drops the bytes that are dead', {}, async (volume) => {
  const tracesLeft = await leaveTraces(volume);
  assert.deepEqual((await tracesLeft()).slice(0, 2), ['truncated', 'masked']);
  await volume.drive.rekey({ all: true });
  assert.deepEqual(await tracesLeft(), []);
  await volume.assertFiles();
});

volumeTest('purge leaves nothing deleted in the pool or the home', {}, async (volume) => {
  const tracesLeft = await leaveTraces(volume);
  assert.deepEqual(await volume.drive.purge(), { rewrittenStripes: 2, snapshots: 0, shares: 0, problems: [] });
  assert.deepEqual(await tracesLeft(), []);
  await auditPool(volume.running);
  const { home, journal } = partsOf(volume);
  const { database } = keyListOf(volume);
  assert.equal(database.usedBytes(), database.fileBytes());
  assert.ok(statSync(`${home.keyListPath}-wal`).size < 20_000);
  assert.equal(journal.sizeBytes + journal.keptBytes, 0);
  await volume.assertFiles();
  await volume.assertFiles(await volume.recover('second', volume.stores.slice(2)));
  assert.equal((await volume.drive.purge()).rewrittenStripes, 0);
});

volumeTest('purge says what it cannot remove', {}, async (volume) => {
  await leaveTraces(volume);
  volume.stores[0].fault = 'unplugged';
  await assert.rejects(volume.drive.purge(), /Purging needs every store/);
  volume.stores[0].fault = null;
  mkdirSync(join(volume.running.home, 'damaged-journal'));
  const onProgress = () => (volume.stores[1].fault = 'read-only');
  const { problems } = await volume.drive.purge({ onProgress });
  assert.match(problems.join(' '), /could not be written anew.*still on \S+store-1.*damaged-journal/);
});

volumeTest(
  'purge names a deleted file that is still open, and forgets the sources of deleted backups',
  {},
  async (volume) => {
    const ino = await volume.write('gone', STRIPE_BYTES);
    await volume.write('kept', 1);
    const { settings } = keyListOf(volume);
    const recordOf = (path) => ({ [Buffer.from(path).toString('hex')]: { source: '2f', sizeBytes: 1 } });
    settings.set('backupSources', { ...recordOf('/gone'), ...recordOf('/kept') });
    volume.running.fileSystem.open(ino, false);
    volume.remove('gone');
    assert.match((await volume.drive.purge()).problems.join(), /still open/);
    volume.running.fileSystem.release(ino);
    assert.deepEqual((await volume.drive.purge()).problems, []);
    assert.deepEqual(settings.get('backupSources'), recordOf('/kept'));
  },
);

volumeTest('the first purge after a store was put back names the command that helps', { stores: 3 }, async (volume) => {
  await volume.write('secret', 5000);
  await volume.sync();
  const older = new Map(volume.stores[0].objects);
  volume.remove('secret');
  await volume.drive.purge();
  await volume.drive.close();
  Object.assign(volume.stores[0], { objects: older, lists: true });
  const { drive } = await volume.spawn().open(PASSPHRASE);
  assert.match((await drive.purge()).problems.join(), /^The stores hold objects .*scrub --prune/);
  await drive.scrub({ prune: true });
  assert.deepEqual((await drive.purge()).problems, []);
});

volumeTest('purge tells of the old state that stores which were put back still hold', { stores: 3 }, async (volume) => {
  await volume.write('secret', 5000);
  await volume.drive.close();
  const older = volume.stores.slice(0, 2).map((store) => store.clone());
  volume.running = await volume.spawn().open(PASSPHRASE);
  volume.remove('secret');
  await volume.drive.changePassphrase('another');
  await volume.drive.close();
  volume.stores = [...older, volume.stores[2]].map((store) => Object.assign(store, { lists: true }));
  volume.running = await volume.spawn().open('another');
  await volume.sync();
  const recoverOld = () => volume.spawn('heir').recover(PASSPHRASE, older);
  await assert.rejects(recoverOld(), /newer master key is on \S+, \S+,/);
  assert.match((await volume.drive.purge()).problems.join(), /scrub --prune/);
  await volume.drive.scrub({ prune: true });
  assert.deepEqual((await volume.drive.purge()).problems, []);
  await assert.rejects(recoverOld(), { kind: 'wrong-passphrase' });
});
