import assert from 'node:assert/strict';
import { STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const FILES_PER_PACK = 12;

async function writePacks(volume, packs) {
  for (let number = 0; number < packs * FILES_PER_PACK; number++)
    await volume.write(`${number}`, STRIPE_BYTES / FILES_PER_PACK);
  await volume.reopen();
}

/** Every stripe that is fetched for a reader is marked. */
const fetchedStripes = async (volume) => (await volume.drive.status()).pendingMoves;

volumeTest('a tree read in the order it was written is read ahead, from its third pack on', {}, async (volume) => {
  await writePacks(volume, 12);
  for (let number = 0; number < 2 * FILES_PER_PACK; number++) await volume.read(`${number}`);
  assert.equal(await fetchedStripes(volume), 2);
  await volume.read(`${2 * FILES_PER_PACK}`);
  assert.equal(await fetchedStripes(volume), 5);
  await volume.assertFiles();
});

volumeTest('reading one file of each pack fetches no other pack', {}, async (volume) => {
  await writePacks(volume, 12);
  for (let pack = 0; pack < 8; pack++) await volume.read(`${pack * FILES_PER_PACK}`);
  assert.equal(await fetchedStripes(volume), 8);
});

volumeTest('one read of a large file fetches one stripe, and reading on fetches ahead', {}, async (volume) => {
  const ino = await volume.write('large', 40 * STRIPE_BYTES);
  await volume.reopen();
  const { fileSystem } = volume.running;
  const into = Buffer.alloc(STRIPE_BYTES);
  fileSystem.open(ino, false);
  await fileSystem.read(ino, 0, into);
  assert.equal(await fetchedStripes(volume), 1);
  for (const stripe of [1, 2]) await fileSystem.read(ino, stripe * STRIPE_BYTES, into);
  assert.equal(await fetchedStripes(volume), 9);
  fileSystem.release(ino);
});

/** Has the gets of these stores wait their turn on one line. */
function shareLine({ clock }, stores, unitMs) {
  const line = { units: 0, freeMs: 0 };
  const pass = () => {
    line.units++;
    line.freeMs = Math.max(line.freeMs, clock.nowMs) + unitMs;
    return clock.sleep(line.freeMs - clock.nowMs);
  };
  for (const store of stores) store.passUnit = pass;
  return line;
}

volumeTest('a line that slows down for all stores is asked for no spare units', {}, async (volume) => {
  await volume.write('large', 8 * STRIPE_BYTES);
  await volume.reopen({ rekey: 'off' });
  await volume.clock.sleep(5000);
  const line = shareLine(volume, volume.stores, 200);
  await volume.assertFiles();
  assert.equal(line.units, 3 * 8);
});

volumeTest('one store that slows down is passed by', {}, async (volume) => {
  await volume.write('large', 8 * STRIPE_BYTES);
  await volume.reopen({ rekey: 'off' });
  shareLine(volume, volume.stores.slice(0, 1), 3000);
  const startMs = volume.clock.nowMs;
  await volume.assertFiles();
  assert.ok(volume.clock.nowMs - startMs < 1000);
});
