import assert from 'node:assert/strict';
import { BATCH_WAIT_MS } from '../../dist/src/files/chunking/workshop.js';
import { auditPool } from '../support/pool-audit.js';
import { copyHome, restoreHome } from '../support/virtual-process.js';
import { PASSPHRASE, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

volumeTest('one change to a large volume uploads a few stripes', {}, async (volume) => {
  for (let index = 0; index < 2000; index++) await volume.write(`file-${index}`, 10);
  await volume.sync();
  await volume.drive.rekey({ all: true });
  assert.ok(volume.sum(({ objects }) => objects.size) > 5 * 25);
  for (let round = 0; round < 4; round++) {
    const before = volume.sum(({ calls }) => calls.put);
    await volume.write(`new-${round}`, 100);
    await volume.sync();
    const stripes = (volume.sum(({ calls }) => calls.put) - before) / 5;
    assert.ok(stripes <= 5, `${stripes} stripes in round ${round}`);
  }
});

volumeTest('an idle volume writes nothing, to the stores or to its home', {}, async (volume) => {
  await volume.write('file', 5 * STRIPE_BYTES);
  await volume.write('gone', 2 * STRIPE_BYTES);
  await volume.sync();
  await volume.read('file');
  volume.remove('gone');
  await volume.clock.sleep(150_000);
  const [writes, home] = [volume.sum((store) => store.writes), copyHome(volume.running.home)];
  await auditPool(volume.running);
  await volume.clock.sleep(200_000);
  assert.deepEqual(copyHome(volume.running.home), home);
  await volume.drive.status();
  await volume.sync();
  await volume.reopen();
  await volume.clock.sleep(60_000);
  await volume.drive.close();
  assert.equal(
    volume.sum((store) => store.writes),
    writes,
  );
});

volumeTest(
  'a read-only volume writes nothing to the stores, even after a crash and with damage',
  {},
  async (volume) => {
    await volume.write('file', 5 * STRIPE_BYTES);
    await volume.sync();
    await volume.write('journaled', 100);
    await volume.running.fileSystem.fsync(1);
    await volume.running.stop();
    for (const name of volume.stores[0].objects.keys()) volume.stores[0].damage(name);
    const writes = volume.sum((store) => store.writes);
    volume.running = await volume.spawn().open(PASSPHRASE, { access: 'read' });
    await volume.assertFiles();
    await volume.drive.scrub({});
    await volume.clock.sleep(120_000);
    await volume.drive.sync();
    await volume.drive.close();
    assert.equal(
      volume.sum((store) => store.writes),
      writes,
    );
  },
);

volumeTest('a change is in the pool within 30 s, though others keep coming', {}, async (volume) => {
  await volume.write('first', 2 * STRIPE_BYTES + 5);
  const expected = new Map(volume.files);
  for (let second = 0; second < 29; second++) {
    await volume.write(`later-${second}`, 50);
    await volume.clock.sleep(1000);
  }
  await volume.running.stop();
  volume.files = expected;
  await volume.assertFiles(await volume.recover('new', volume.stores.slice(2)));
});

volumeTest('with fsync to the pool, an fsync survives the machine', { open: { fsync: 'pool' } }, async (volume) => {
  const ino = await volume.write('file', STRIPE_BYTES + 100);
  await volume.running.fileSystem.fsync(ino);
  await volume.assertFiles(await volume.recover('new', volume.stores.slice(0, 3)));
  for (const store of volume.stores.slice(2)) store.fault = 'unavailable';
  await assert.rejects(volume.running.fileSystem.fsync(await volume.write('other', 10)), { code: 'EIO' });
});

for (const delayMs of [0, 12, 35, 60]) {
  volumeTest(`a take-over ${delayMs} ms into the old writer's deleting loses nothing`, {}, async (volume) => {
    await volume.write('file', 4 * STRIPE_BYTES);
    await volume.sync();
    const [old, rival] = [volume.running, volume.spawn('rival')];
    await rival.recover(PASSPHRASE);
    await assert.rejects(rival.open(PASSPHRASE), { kind: 'not-writer' });
    const moving = (async () => {
      await volume.clock.sleep(30);
      for (;;) await old.drive.rekey({ all: true }).then(() => volume.clock.sleep(40));
    })().catch((error) => error);
    await volume.clock.sleep(delayMs);
    volume.running = await rival.open(PASSPHRASE, { access: 'take-over' });
    assert.equal((await moving).kind, 'not-writer');
    await assert.rejects(volume.write('refused', 1, old), { code: 'EROFS' });
    await volume.write('new', 100);
    await volume.sync();
    const writes = volume.sum((store) => store.writes);
    await old.drive.close();
    assert.equal(
      volume.sum((store) => store.writes),
      writes,
    );
    await volume.assertFiles();
    await volume.assertFiles(await volume.recover('third', volume.stores.slice(2)));
  });
}

for (const delayMs of [0, 3, 15]) {
  volumeTest(`of two take-overs ${delayMs} ms apart, at most one succeeds`, {}, async (volume) => {
    await volume.write('file', 2 * STRIPE_BYTES);
    await volume.drive.close();
    const rivals = [volume.spawn('one'), volume.spawn('two')];
    for (const rival of rivals) await rival.recover(PASSPHRASE);
    const takeOver = (rival) => rival.open(PASSPHRASE, { access: 'take-over' });
    const attempts = rivals.map((rival, index) => volume.clock.sleep(index * delayMs).then(() => takeOver(rival)));
    for (const { reason } of await Promise.allSettled(attempts))
      if (reason) assert.match(reason.message, /^Another machine/);
    await volume.clock.sleep(10_000);
    const writers = rivals.filter((rival) => rival.volume?.parts.context.role === 'writer');
    assert.ok(writers.length <= 1);
    // Each may have given way to the other.
    if (writers.length === 0) await rivals[0].drive?.close();
    volume.running = writers[0] ?? (await takeOver(rivals[0]));
    await volume.write('new', 100);
    await volume.sync();
    await volume.assertFiles(await volume.recover('third', volume.stores.slice(2)));
  });
}

volumeTest('a home from an old backup catches up, and deletes nothing that is needed', {}, async (volume) => {
  await volume.write('old', 2 * STRIPE_BYTES);
  await volume.sync();
  const backup = copyHome(volume.running.home);
  await volume.write('new', 3 * STRIPE_BYTES);
  await volume.drive.rekey({ all: true });
  await volume.drive.close();
  restoreHome(volume.running.home, backup);
  await volume.reopen();
  await volume.sync();
  await volume.assertFiles();
  await auditPool(volume.running);
});

volumeTest(
  'a head that only one store got is not taken for a later one of its number',
  { stores: 3, create: () => ({ k: 1 }) },
  async (volume) => {
    const [alone, ...others] = volume.stores;
    volume.running.fileSystem.setattr(1, { uid: 1 });
    for (const store of others) store.fault = 'full';
    await volume.sync('waiting');
    await volume.running.stop();
    for (const store of volume.stores) store.fault = 'unavailable';
    volume.running = await volume.spawn().open(PASSPHRASE);
    volume.running.fileSystem.setattr(1, { uid: 2 });
    for (const store of others) store.fault = null;
    await volume.sync('degraded');
    alone.fault = null;
    await volume.sync();
    assert.equal((await volume.recover('new', [alone])).fileSystem.getattr(1).uid, 2);
  },
);

volumeTest('after a crash every dead stripe is found, however many there are', {}, async (volume) => {
  await volume.write('kept', 1100 * STRIPE_BYTES);
  await volume.write('deleted', 3 * STRIPE_BYTES);
  await volume.sync();
  volume.remove('deleted');
  await volume.running.fileSystem.fsync(1);
  await volume.running.stop();
  volume.running = await volume.spawn().open(PASSPHRASE);
  await volume.sync();
  assert.equal((await volume.unitsOf('kept')).length, 5 * 1100);
  await auditPool(volume.running);
});

volumeTest('a reader opens beside a writer that never rests', {}, async (volume) => {
  await volume.write('file', STRIPE_BYTES);
  await volume.sync();
  await (await volume.recover('second')).drive.close();
  const { volume: writer } = volume.running;
  const reader = volume.spawn('second');
  const { openStore } = reader.environment;
  let writes = 0;
  let writing = null;
  // Each time the reader connects to the stores, the writer gets one more cut in first.
  reader.environment.openStore = async (spec) => {
    writing ??= volume
      .write(`new-${writes++}`, 10)
      .then(() => writer.parts.replica.commit())
      .finally(() => (writing = null));
    await writing;
    return openStore(spec);
  };
  await reader.open(PASSPHRASE, { access: 'read' });
  assert.ok((await volume.read('file', reader)).equals(volume.files.get('file')));
  assert.ok((await volume.read('new-0', reader)).equals(volume.files.get('new-0')));
});

volumeTest('a store that is away for a moment while it is asked for its head is searched', {}, async (volume) => {
  const { publisher, context } = volume.running.volume.parts;
  await volume.write('file', STRIPE_BYTES);
  // This leaves the head before in place.
  await publisher.announce();
  const [holder] = context.pool.holders.values();
  const { get } = holder;
  holder.get = async (...request) => {
    holder.get = get;
    const result = await holder.get(...request);
    holder.cutOff('a hiccup');
    await context.pool.probe(holder);
    return result;
  };
  const pins = publisher.pins.countOn(holder);
  await publisher.look();
  assert.equal(publisher.pins.countOn(holder), pins);
  await volume.sync();
  await auditPool(volume.running);
});

volumeTest('a disk that is unplugged just while it is searched is not taken for empty', {}, async (volume) => {
  const { publisher, context, backlog } = volume.running.volume.parts;
  await volume.write('file', STRIPE_BYTES);
  await publisher.announce();
  // A put that is under way would find the disk gone before the search does.
  await volume.clock.sleep(BATCH_WAIT_MS + 1);
  await backlog.landed(backlog.ids());
  const [store] = volume.stores;
  const holder = [...context.pool.holders.values()].find(({ site }) => site.name === store.address);
  const { check } = holder;
  holder.check = () => {
    [holder.check, store.fault] = [check, null];
    return holder.check();
  };
  store.fault = 'unplugged';
  await publisher.look();
  assert.equal(store.fault, null);
  await volume.sync();
  assert.deepEqual([store.overwritten, volume.running.messages], [[], []]);
  await auditPool(volume.running);
});

for (const [name, machines, faultFor] of [
  ['the fences of many machines that each died after taking over are cleared away', 8, () => null],
  [
    'fences are cleared from a store that missed a row of take-overs',
    10,
    (machine) => (machine > 3 ? 'read-only' : null),
  ],
]) {
  volumeTest(name, {}, async (volume) => {
    await volume.write('file', 100);
    await volume.sync();
    await volume.drive.close();
    const options = { access: 'take-over', background: false };
    for (let machine = 1; machine <= machines; machine++) {
      volume.stores[0].fault = faultFor(machine);
      await (await volume.recover(`machine-${machine}`, volume.stores, options)).volume.abandon();
    }
    volume.stores[0].fault = null;
    volume.running = await volume.recover('last', volume.stores, options);
    await volume.sync();
    await auditPool(volume.running);
  });
}
