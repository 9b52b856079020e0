import assert from 'node:assert/strict';
import { StoreError } from '../../dist/stores/store.js';
import { STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const STRIPES = 12;
const listing = {
  create(stores) {
    for (const store of stores) store.lists = true;
  },
  open: { background: false },
};

/** Returns the file's units, each with its store. */
async function fill(volume) {
  await volume.write('file', STRIPES * STRIPE_BYTES);
  await volume.sync();
  const units = await volume.unitsOf('file');
  return units.map(({ name, store }) => ({ name, store: volume.stores.find(({ address }) => address === store) }));
}

/** The report, and which of these units were downloaded. */
async function scrub(volume, request, units = []) {
  const fetched = new Set();
  for (const { objects } of volume.stores)
    objects.get = (name) => fetched.add(name) && Map.prototype.get.call(objects, name);
  const report = await volume.drive.scrub(request);
  for (const { objects } of volume.stores) delete objects.get;
  return { ...report, fetched: units.filter(({ name }) => fetched.has(name)) };
}

volumeTest('samples go through every unit, across openings, and are no whole scrub', listing, async (volume) => {
  const units = await fill(volume);
  const seen = [];
  for (let run = 0; run < 4; run++) {
    await volume.reopen({ access: 'read' });
    const report = await scrub(volume, { sample: 0.25 }, units);
    assert.deepEqual([report.scope, report.health], ['sample', 'safe']);
    assert.ok(report.units < 0.3 * (report.units + report.skippedUnits));
    assert.match(report.notChecked.join(), new RegExp(`^${report.skippedUnits} of \\d+ units`));
    seen.push(...report.fetched);
  }
  assert.equal(new Set(seen).size, units.length);
  assert.equal((await volume.drive.status()).lastScrubMs, null);
});

volumeTest('a store that was away for a sample gets its turn, and holds no other up', listing, async (volume) => {
  const [units, [away]] = [await fill(volume), volume.stores];
  away.fault = 'unavailable';
  const first = await scrub(volume, { sample: 0.5 }, units);
  assert.deepEqual([first.health, first.lost, first.uncheckedUnits > 0], ['degraded', [], true]);
  away.fault = null;
  const seen = new Set([...first.fetched, ...(await scrub(volume, { sample: 0.5 }, units)).fetched]);
  assert.ok(units.every((unit) => seen.has(unit) || unit.store === away));
  assert.ok(seen.has(units.find(({ store }) => store === away)));
});

volumeTest('samples return to old stripes, though the volume grows faster than they go', listing, async (volume) => {
  const [oldest] = await fill(volume);
  let reads = 0;
  for (let run = 0; run < 5; run++) {
    reads += (await scrub(volume, { sample: 0.25 }, [oldest])).fetched.length;
    await volume.write(`more-${run}`, STRIPES * STRIPE_BYTES);
    await volume.sync();
  }
  assert.ok(reads >= 2);
});

volumeTest('damage in a sample leaves its store suspect until all of it has been read', listing, async (volume) => {
  const [units, [rotten]] = [await fill(volume), volume.stores];
  for (const { name, store } of units) if (store === rotten) store.damage(name);
  await volume.reopen({ access: 'read' });
  const { health, badUnits, atRisk, problem } = await scrub(volume, { sample: 0.7 });
  assert.deepEqual([health, badUnits > 0 && badUnits < STRIPES, atRisk], ['degraded', true, ['file']]);
  assert.match(problem, /yet to be checked/);
  await volume.reopen({ background: false });
  assert.equal((await scrub(volume, { sample: 0.1, repair: true })).health, 'safe');
  assert.equal((await scrub(volume, {})).badUnits, 0);
});

volumeTest('a quick scrub downloads no unit, finds a missing one, and clears no damage', listing, async (volume) => {
  const units = await fill(volume);
  units[0].store.damage(units[0].name);
  const clean = await scrub(volume, { quick: true }, units);
  assert.deepEqual(
    [clean.scope, clean.health, clean.fetched, clean.units >= units.length],
    ['quick', 'safe', [], true],
  );
  assert.match(clean.notChecked.join(), /contents/);
  assert.equal((await volume.drive.status()).lastScrubMs, null);

  assert.equal((await scrub(volume, {})).badUnits, 1);
  units.at(-1).store.objects.delete(units.at(-1).name);
  const { health, badUnits, atRisk } = await scrub(volume, { quick: true });
  assert.deepEqual([health, badUnits, atRisk], ['degraded', 2, ['file']]);
  assert.equal((await scrub(volume, { quick: true, repair: true })).health, 'safe');
  assert.equal((await scrub(volume, {})).badUnits, 0);
});

volumeTest('a partial scrub notices that what `recover` needs is gone from a store', listing, async (volume) => {
  await fill(volume);
  const { context, publisher } = volume.running.volume.parts;
  for (const [index, request] of [{ quick: true }, { sample: 0.1 }].entries()) {
    const holder = context.pool.keepers()[index];
    await holder.delete(publisher.pins.tokensOn(holder));
    assert.equal((await scrub(volume, request)).health, 'degraded');
    assert.equal((await scrub(volume, { ...request, repair: true })).health, 'safe');
  }
});

volumeTest('a listing that is wrong, refused or absent proves no loss', listing, async (volume) => {
  await fill(volume);
  const { stores } = volume.running.volume.parts.context.pool;
  const backends = await Promise.all([...stores.values()].map((store) => store.store()));
  const listWith = (some, names) => {
    for (const backend of some) Object.defineProperty(backend, 'listing', { value: names && { names } });
  };
  const verdict = async () => {
    const { health, badUnits, lost, outOfReach, ...rest } = await scrub(volume, { quick: true });
    assert.deepEqual([badUnits, lost, outOfReach], [0, [], []]);
    return { health, ...rest };
  };
  listWith(backends, () => []);
  assert.equal((await verdict()).health, 'safe');

  listWith(backends, () => {
    throw new StoreError('refused', 'it may not list');
  });
  const refused = await verdict();
  assert.deepEqual([refused.health, refused.uncheckedUnits], ['degraded', refused.units]);
  assert.match(refused.problem, /gave no listing: it may not list/);

  listWith(backends, () => []);
  listWith(backends.slice(0, 1), undefined);
  const { skippedUnits, notChecked } = await verdict();
  assert.ok(skippedUnits >= STRIPES);
  assert.match(notChecked[1], /on stores that cannot list: \S+store-\d$/);
  listWith(backends, undefined);
  await assert.rejects(volume.drive.scrub({ quick: true }), { kind: 'usage', message: /--sample/ });
});
