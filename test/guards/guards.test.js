import assert from 'node:assert/strict';
import { test } from 'node:test';
import { payloadBytes } from '../../dist/src/codec/codec.js';
import { BATCH_WAIT_MS } from '../../dist/src/files/chunking/workshop.js';
import { Bystanders } from '../../dist/src/guards/bystanders.js';
import { GUARDS } from '../../dist/src/guards/settings.js';
import { objectName } from '../../dist/stores/store.js';
import { times } from '../../scripts/experiments/figures.js';
import { VirtualWorld } from '../../scripts/experiments/leakage/virtual-world.js';
import { CODING, WatchedVolume } from '../../scripts/experiments/leakage/watched-volume.js';
import { SeededRandom } from '../support/seeded-random.js';

const { k, n, unitSizeBytes } = CODING;
const STRIPE_BYTES = k * payloadBytes(unitSizeBytes);
const contentOf = (index) => new SeededRandom(index).bytes(STRIPE_BYTES);

/** Files `0`, `1`, ... of one stripe each, so that a stripe's id stands for its file. */
async function volumeWith(t, files, guards, options = {}, storeSettings = {}) {
  const watched = new WatchedVolume(t.name);
  t.after(() => watched.destroy());
  await watched.create(storeSettings);
  await watched.open({ guards: { ...GUARDS.off, ...guards }, ...options });
  for (let index = 0; index < files; index++) await watched.write(`${index}`, contentOf(index));
  await watched.sync();
  return watched;
}

/** The requests for units of files that `work` causes, with what each unit is. */
async function during(watched, work) {
  const from = watched.trace.length;
  await work();
  const ofFiles = new Set(watched.volume.parts.context.keyList.stripes.idsOfFiles(0, 1000));
  const events = watched.trace.slice(from).map((event) => ({ ...event, ...watched.truth.get(event.name) }));
  const only = (wanted) => events.filter(({ op, stripe }) => op === wanted && ofFiles.has(stripe));
  return { gets: only('get'), puts: only('put'), deletes: only('delete'), events };
}

const distinct = (events, field) => [...new Set(events.map((event) => event[field]))].sort((a, b) => a - b);
const changesOfStripe = (events) =>
  events.filter((event, at) => at > 0 && event.stripe !== events[at - 1].stripe).length;
const costsOf = async (watched) => (await watched.world.finish(watched.drive.status())).guards;
const readAll = async (watched, indexes) => {
  for (const index of indexes) assert.deepEqual(await watched.read(`${index}`), contentOf(index));
};

test('puts wait for their batch and are shuffled, but no longer than the limit, and not for sync', async (t) => {
  const watched = await volumeWith(t, 1, GUARDS.standard);
  const { world } = watched;
  const full = await during(watched, async () => {
    for (let index = 1; index <= 8; index++)
      await watched.write(`${index}`, contentOf(index)).then(() => world.elapse(10));
    await watched.sync();
  });
  assert.equal(full.puts.length, 8 * n);
  assert.equal(distinct(full.puts, 'atMs').length, 1);
  assert.ok(changesOfStripe(full.puts) > 20);

  for (const [name, then, waitMs] of [
    ['alone', () => world.elapse(1000), BATCH_WAIT_MS + GUARDS.standard.batchWaitMs],
    ['hurried', () => watched.sync(), 1],
  ]) {
    await world.elapse(BATCH_WAIT_MS);
    const startMs = world.nowMs();
    const { puts } = await during(watched, () =>
      watched.write(name, new SeededRandom(name).bytes(STRIPE_BYTES)).then(then),
    );
    assert.deepEqual(distinct(puts, 'atMs'), [startMs + waitMs]);
  }
});

test('what was read moves in one round, nothing else does, and the deletes come apart', async (t) => {
  const watched = await volumeWith(t, 20, GUARDS.standard);
  const startMs = watched.world.nowMs();
  const reads = await during(watched, async () => {
    for (let index = 0; index < 8; index++) await readAll(watched, [index]).then(() => watched.world.elapse(1000));
  });
  assert.equal(reads.gets.length, 8 * k);
  const { puts, deletes } = await during(watched, () => watched.world.elapse(100_000));
  assert.deepEqual(distinct(puts, 'stripe'), distinct(reads.gets, 'stripe'));
  const [movedMs, ...later] = distinct(puts, 'atMs');
  assert.deepEqual(later, []);
  assert.ok(movedMs >= startMs + 7000 + 10_000 && movedMs <= startMs + 61_000);
  assert.equal(deletes.length, 8 * n);
  assert.ok(deletes[0].atMs > movedMs && distinct(deletes, 'atMs').length >= 6);
  assert.ok(changesOfStripe(deletes) > 20);
  const { decoyBytes, mixBytes, coverBytes } = await costsOf(watched);
  assert.deepEqual([decoyBytes, mixBytes, coverBytes], [0, 0, 0]);
});

test('decoys are fetched as often as data units, and move and die with their stripe', async (t) => {
  const watched = await volumeWith(t, 10, { decoys: 2 });
  const decoysOf = async (name) => (await watched.drive.locate(name)).stripes[0].decoys.map((unit) => unit.name);
  const stored = (names) => names.filter((name) => watched.stores.some(({ objects }) => objects.has(name))).length;
  const [before, costBefore] = [await decoysOf('0'), (await costsOf(watched)).decoyBytes];
  const { gets } = await during(watched, () => readAll(watched, times(10, Number)));
  assert.deepEqual(distinct(gets, 'link'), [0, 1, 2, 5, 6]);
  assert.equal(gets.length, 10 * (k + 2));
  assert.ok(
    distinct(
      gets.filter((_, at) => at % (k + 2) === 0),
      'link',
    ).length > 2,
    'the order is shuffled',
  );
  assert.equal((await costsOf(watched)).decoyBytes - costBefore, 10 * 2 * unitSizeBytes);

  const { fileSystem } = watched.drive;
  const { ino } = fileSystem.lookup(1, Buffer.from('0'));
  const partial = await during(watched, async () => {
    for (let round = 0; round < 150; round++) {
      watched.volume.parts.cache.drop();
      await watched.world.finish(fileSystem.read(ino, 0, Buffer.alloc(1)));
    }
  });
  const decoyGets = partial.gets.filter(({ link }) => link >= n).length;
  assert.ok(Math.abs(decoyGets - (150 * 2) / k) < 30, `${decoyGets} gets of decoys`);

  await watched.world.finish(watched.drive.rekey({ pending: true }));
  const after = await decoysOf('0');
  assert.deepEqual([stored(before), stored(after)], [0, 2]);
  fileSystem.unlink(1, Buffer.from('0'));
  await watched.sync();
  assert.equal(stored(after), 0);
});

test('a read comes shuffled with the same other stripes each time, and all move in a full batch', async (t) => {
  const watched = await volumeWith(t, 30, { mixStripes: 3, batchStripes: 8, batchWaitMs: 500 });
  const first = await during(watched, () => readAll(watched, [5]));
  assert.equal(first.gets.length, 4 * k);
  assert.equal(distinct(first.gets, 'stripe').length, 4);
  assert.ok(changesOfStripe(first.gets) > 4);
  assert.deepEqual((await during(watched, () => readAll(watched, [5]))).gets, [], 'the cache still serves');
  watched.volume.parts.cache.drop();
  const again = await during(watched, () => readAll(watched, [5]));
  assert.deepEqual(distinct(again.gets, 'stripe'), distinct(first.gets, 'stripe'));

  const { puts } = await during(watched, () => watched.world.elapse(70_000));
  assert.equal(puts.length, 8 * n);
  for (const { stripe } of first.gets) assert.ok(distinct(puts, 'stripe').includes(stripe));
  assert.equal((await costsOf(watched)).mixBytes, (2 * 3 * k + 7 * (k + n)) * unitSizeBytes);
});

test('a batch wider than the mover usually works is filled too', async (t) => {
  const watched = await volumeWith(t, 30, { mixStripes: 1, batchStripes: 24, batchWaitMs: 500 });
  const { puts } = await during(watched, () => readAll(watched, [0]).then(() => watched.world.elapse(62_000)));
  assert.equal(distinct(puts, 'atMs').length, 1);
  assert.equal(distinct(puts.slice(0, 16 * n), 'stripe').length, 24);
});

test('a read neither waits for the gets of guards nor fails with them', async (t) => {
  const watched = await volumeWith(t, 6, { decoys: 2, mixStripes: 3 }, { rekey: 'off' });
  const [wanted] = await watched.stripesOf('0');
  for (const store of watched.stores) {
    const get = store.get.bind(store);
    store.get = async (token, into) => {
      const unit = watched.truth.get(objectName(token));
      if (!unit || (unit.stripe === wanted && unit.link < n)) return get(token, into);
      return unit.link % 2 === 0 ? new Promise(() => {}) : 'absent';
    };
  }
  const startMs = watched.world.nowMs();
  await readAll(watched, [0]);
  assert.equal(watched.world.nowMs() - startMs, 1);
  assert.equal((await watched.world.finish(watched.drive.status())).pendingMoves, 0);
});

test('cover traffic moves stripes at its rate, without a beat, and loses nothing', async (t) => {
  const watched = await volumeWith(t, 100, { coverPerHour: 1200 });
  let costs;
  const { gets, puts } = await during(watched, async () => {
    await watched.world.elapse(240_000);
    costs = await costsOf(watched);
  });
  const feigned = (gets.length - (puts.length / n) * k) / k;
  assert.ok(Math.abs(feigned - 80) < 27, `${feigned} stripes were read`);
  assert.ok(puts.length / n > feigned / 2);
  assert.ok(distinct(gets, 'stripe').length > 35);
  const gaps = distinct(gets, 'atMs').map((atMs, at, all) => ({ gapMs: atMs - (all[at - 1] ?? atMs) }));
  assert.ok(distinct(gaps, 'gapMs').length > 6);
  assert.equal(costs.coverBytes, (gets.length + puts.length) * unitSizeBytes);
  await readAll(watched, times(100, Number));
});

test('cover traffic keeps within the budget, and leaves some for what is read', async (t) => {
  const budgetBytesPerDay = 60 * unitSizeBytes;
  const watched = await volumeWith(t, 10, { coverPerHour: 1200 }, {}, { budgetBytesPerDay });
  const { gets, puts } = await during(watched, () => watched.world.elapse(150_000));
  assert.ok(puts.length > 0);
  for (const index of watched.stores.keys())
    assert.ok([...gets, ...puts].filter(({ store }) => store === index).length * unitSizeBytes <= budgetBytesPerDay);
  assert.deepEqual((await during(watched, () => watched.world.elapse(30_000))).gets, []);
  const read = await during(watched, () => readAll(watched, [0]).then(() => watched.world.elapse(62_000)));
  assert.equal(read.puts.length, n);
});

test('a read-only volume, and one that never rekeys, only read for their guards', async (t) => {
  const watched = await volumeWith(t, 10, { decoys: 2 });
  for (const options of [{ rekey: 'off' }, { access: 'read' }]) {
    await watched.close();
    await watched.open({ guards: { ...GUARDS.paranoid, coverPerHour: 3600 }, ...options });
    const { events } = await during(watched, () => readAll(watched, [0]).then(() => watched.world.elapse(70_000)));
    assert.deepEqual(
      events.filter(({ op }) => op === 'put' || op === 'delete'),
      [],
    );
    const { mixBytes, coverBytes } = await costsOf(watched);
    assert.ok(mixBytes > 0 && coverBytes > 0);
  }
});

test('bystanders are drawn evenly despite gaps in the ids, and from all of a large volume', () => {
  const world = new VirtualWorld('bystanders');
  const among = (ids) =>
    new Bystanders(world, { from: (id, limit) => ids.filter((one) => one >= id).slice(0, limit), end: () => 1e6 });
  const few = among([1, 2, 3, 900_000]);
  const picks = times(1200, () => few.pick(1, [2])[0]);
  for (const id of [1, 3, 900_000]) assert.ok(Math.abs(picks.filter((one) => one === id).length - 400) < 60);
  assert.deepEqual(few.pick(9, [2]).sort(), [1, 3, 900_000]);
  assert.deepEqual(among([]).pick(3, []), []);

  const many = among(times(10_000, Number));
  const seen = new Set();
  for (let window = 0; window < 3; window++) for (const id of many.pick(5000, [])) seen.add(id);
  assert.equal(seen.size, 10_000);
});
