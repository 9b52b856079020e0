import assert from 'node:assert/strict';
import { GUARDS } from '../../dist/src/guards/settings.js';
import { plan } from '../../dist/src/plan/plan.js';
import { UNIT_BYTES } from '../support/virtual-process.js';
import { remoteStores, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const STRIPES = 6;
const partsOf = (volume) => volume.running.volume.parts;
const namesOf = async (volume, path) => (await volume.unitsOf(path)).map(({ name }) => name);

/** Returns the names of its units. */
async function store(volume, path = 'file') {
  await volume.write(path, STRIPES * STRIPE_BYTES);
  await volume.sync();
  return namesOf(volume, path);
}

/** Moves what is marked, and returns how many of these units that fetched. */
async function fetchedByMove(volume, names) {
  const fetched = new Set();
  for (const { objects } of volume.stores) {
    objects.get = (name) => fetched.add(name) && Map.prototype.get.call(objects, name);
  }
  const { mover, context } = partsOf(volume);
  await mover.move(context.keyList.moves.all(), 'rekey');
  for (const { objects } of volume.stores) delete objects.get;
  assert.ok((await namesOf(volume, 'file')).every((name) => !names.includes(name)));
  return names.filter((name) => fetched.has(name)).length;
}

volumeTest(
  'a bucket starts with a budget, and none stays none',
  { stores: 2, create: remoteStores },
  async (volume) => {
    const [{ id, budgetBytesPerDay }] = await volume.drive.listStores();
    assert.equal(budgetBytesPerDay, 2 ** 30);
    await volume.drive.setStore(id, { budgetBytesPerDay: null });
    assert.equal((await volume.drive.setStore(id, { weight: 2 })).budgetBytesPerDay, null);
  },
);

volumeTest('a move fetches only what the cache lacks, and is charged no more', {}, async (volume) => {
  const names = await store(volume);
  const { id } = await volume.drive.setStore(volume.stores[0].address, { budgetBytesPerDay: 1000 * UNIT_BYTES });
  await volume.read('file');
  assert.equal(await fetchedByMove(volume, names), 0);
  assert.equal(partsOf(volume).budget.usedBytes(id), STRIPES * UNIT_BYTES);

  const { ino } = volume.running.fileSystem.lookup(1, Buffer.from('file'));
  partsOf(volume).cache.drop();
  for (let stripe = 0; stripe < STRIPES; stripe++)
    await volume.running.fileSystem.read(ino, stripe * STRIPE_BYTES, Buffer.alloc(10));
  assert.equal(await fetchedByMove(volume, await namesOf(volume, 'file')), 2 * STRIPES);
  await volume.assertFiles();
});

volumeTest(
  'with mixing on, a move fetches what was really read too',
  { open: { guards: { ...GUARDS.standard, mixStripes: 1 } } },
  async (volume) => {
    const names = await store(volume);
    await volume.read('file');
    assert.equal(await fetchedByMove(volume, names), 3 * STRIPES);
  },
);

volumeTest('the plan for rekeying is what a budget really allows', {}, async (volume) => {
  await store(volume);
  const budget = 9 * UNIT_BYTES;
  for (const { address } of volume.stores) await volume.drive.setStore(address, { budgetBytesPerDay: budget });
  const { moved } = await volume.drive.rekey({ paths: ['file'] });
  const { rekeying } = plan({ size: 0, read: 2 ** 30, budget, unitSize: UNIT_BYTES }).costs.causes;
  assert.deepEqual([rekeying.gets, rekeying.puts], [30 * 3 * moved, 30 * 5 * moved]);
});

volumeTest(
  "an unmarked export moves nothing, and leaves others' reads marked",
  { open: { guards: { ...GUARDS.standard, mixStripes: 2 } } },
  async (volume) => {
    await store(volume);
    await volume.write('small', 100);
    await volume.sync();
    const { moves } = partsOf(volume).context.keyList;
    const exported = async (name, unmarked, meanwhile) => {
      const chunks = [];
      const output = async (bytes) => chunks.push(Buffer.from(bytes)) && meanwhile?.();
      await volume.drive.exportTree({ path: Buffer.from(name), destination: null, unmarked }, { output });
      assert.ok(Buffer.concat(chunks).equals(volume.files.get(name)));
    };
    await exported('file', true);
    assert.deepEqual([moves.count(), partsOf(volume).replica.due], [0, false]);
    await exported('file', true, () => volume.read('small'));
    assert.equal(moves.count(), 3);
    await exported('file', false);
    assert.ok(moves.count() >= STRIPES);
  },
);
