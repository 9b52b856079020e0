/** A read-only home keeps up with the writer. */
import assert from 'node:assert/strict';
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { SNAPSHOTS_INO } from '../../dist/src/files/nodes.js';
import { resolvePath } from '../../dist/src/files/paths.js';
import { objectName } from '../../dist/stores/store.js';
import { actualListing } from '../simulator/model.js';
import { FaultyStore } from '../support/faulty-store.js';
import { checkpoint, followerTest, moveAll } from '../support/following.js';
import { auditPool } from '../support/pool-audit.js';
import { restoreHome } from '../support/virtual-process.js';
import { PASSPHRASE } from '../support/virtual-volume.js';

const WAYS = { deltas: (volume) => volume.sync(), 'a checkpoint': checkpoint };

for (const [way, publish] of Object.entries(WAYS)) {
  followerTest(`changes that come as ${way} are seen within 10 s, and told`, { files: 40 }, async (volume, second) => {
    const { fileSystem } = volume.running;
    const inoOf = (path) => resolvePath(fileSystem, path).ino;
    await volume.drive.createSnapshot('old');
    await volume.sync();
    await second.assertFollows();
    for (const told of Object.values(second.told)) told.clear();
    const [written, moded, removed, untouched] = [0, 1, 2, 3].map((index) => inoOf(`file-${index}`));
    await fileSystem.write(written, 5, Buffer.from('other'));
    volume.files.get('file-0').write('other', 5);
    fileSystem.setattr(moded, { mode: 0o600 });
    volume.remove('file-2');
    await volume.write('new', 9000);
    await volume.drive.createSnapshot('new');
    await volume.drive.deleteSnapshots(['old']);
    await publish(volume);
    await second.assertFollows();
    const snapshots = ['latest', 'new', 'old'].map((name) => `${SNAPSHOTS_INO}/${name}`);
    assert.deepEqual([...second.told.entries].sort(), ['1/file-2', '1/new', ...snapshots]);
    for (const ino of [1, written, moded, removed, SNAPSHOTS_INO]) assert.ok(second.told.inodes.has(ino), `${ino}`);
    assert.ok(!second.told.inodes.has(untouched));
    assert.deepEqual(
      readdirSync(second.running.home).filter((name) => /draft|previous/.test(name)),
      [],
    );
  });

  followerTest(`a follower that is killed while it takes in ${way} has a whole state`, {}, async (volume, second) => {
    for (const step of ['get', 'random']) {
      const before = actualListing(second.running);
      await volume.write(`after ${step}`, 100);
      await publish(volume);
      const { running } = second;
      let home;
      running.onStep = (name) => {
        if (name === step) home = running.die(false);
      };
      await second.drive.catchUp();
      await running.stop();
      restoreHome(running.home, home);
      second.running = null;
      for (const store of volume.stores) store.fault = 'unavailable';
      assert.deepEqual(actualListing((await second.open()).running), before);
      assert.ok(!existsSync(join(running.home, 'draft')));
      for (const store of volume.stores) store.fault = null;
      await second.use(16_000);
      await second.assertFollows();
    }
  });

  followerTest(
    `a home that has followed ${way} takes over, and leaks nothing`,
    { files: 60 },
    async (volume, second) => {
      for (let round = 0; round < 2; round++) {
        for (let index = 0; index < 30; index++) await volume.write(`more-${round}-${index}`, 300);
        volume.remove(`file-${round}`);
        await publish(volume);
        await second.drive.catchUp();
      }
      await volume.drive.close();
      await second.drive.catchUp();
      await second.open(PASSPHRASE, 'take-over');
      assert.doesNotMatch(second.log, /caught up/);
      // Whatever it deletes before its first cut, the replica must stay.
      await second.running.volume.parts.replica.parts.collector.run('all');
      await volume.assertFiles(await volume.recover('third'));
      assert.equal((await second.drive.sync()).outcome, 'synced');
      await auditPool(second.running);
      await volume.assertFiles(second.running);
    },
  );
}

followerTest('only the deltas are fetched, when mounted and at opening', { files: 800 }, async (volume, second) => {
  await checkpoint(volume);
  const fetchedBy = async (work) => {
    second.fetched = 0;
    await work();
    second.assertListing();
    return second.fetched;
  };
  const whole = await fetchedBy(() => second.drive.catchUp());
  const idle = await fetchedBy(() => second.open());
  for (const count of [1, 1, 20]) {
    for (let index = 0; index < count; index++) await volume.write(`more-${volume.files.size}`, 10);
    await volume.sync();
    const fetched = await fetchedBy(() => second.drive.catchUp());
    assert.ok(fetched < whole / 5, `${fetched} of ${whole}`);
  }
  await second.drive.close();
  await volume.write('last', 10);
  await volume.sync();
  assert.ok((await fetchedBy(() => second.open())) - idle < whole / 5);
});

followerTest('the first use after a pause sees all, however many heads came and went', {}, async (volume, second) => {
  const { publisher, replica } = volume.running.volume.parts;
  for (const heads of [1, 5, 20, 70]) {
    await volume.write(`new-${heads}`, 10);
    publisher.watch.topGeneration += heads - 1;
    await replica.commit();
    await volume.clock.sleep(10_000);
    await second.fileSystem.freshen();
    second.assertListing();
  }
});

followerTest('an open file is read though it has moved, and is stale once deleted', {}, async (volume, second) => {
  const { fileSystem } = second;
  const { ino } = resolvePath(fileSystem, 'file-0');
  const [bytes, into] = [volume.files.get('file-0'), Buffer.alloc(1000)];
  fileSystem.open(ino, false);
  for (const offset of [0, 9000, 18_000]) {
    await moveAll(volume);
    await fileSystem.read(ino, offset, into);
    assert.ok(into.equals(bytes.subarray(offset, offset + 1000)));
  }
  volume.remove('file-0');
  await volume.sync();
  second.running.volume.parts.cache.drop();
  await assert.rejects(async () => fileSystem.read(ino, 0, into), { code: 'ESTALE' });
  fileSystem.release(ino);
});

followerTest('files that the writer has merged into other stripes are read', { files: 0 }, async (volume, second) => {
  for (let index = 0; index < 60; index++) await volume.write(`small-${index}`, 1500);
  await volume.sync();
  await second.drive.catchUp();
  const before = await volume.unitsOf('small-0');
  for (let index = 0; index < 60; index++) if (index % 6 > 0) volume.remove(`small-${index}`);
  await volume.sync();
  assert.notDeepEqual(await volume.unitsOf('small-0'), before);
  await volume.assertFiles(second.running);
});

followerTest('stores that the writer adds and removes come and go here too', {}, async (volume, second) => {
  for (const index of [0, 1]) {
    volume.stores.push(new FaultyStore(`s3://bucket/new-${index}`, volume.clock, volume.random));
    await volume.drive.addStore({ address: volume.stores.at(-1).address });
    await volume.drive.removeStore(volume.stores[index].address);
    await volume.sync();
    await volume.assertFiles(second.running);
  }
  const { health, stores } = await second.drive.status();
  assert.deepEqual(
    [health, stores.map(({ address }) => address).sort()],
    ['safe', volume.stores.slice(2).map(({ address }) => address)],
  );
  await second.open();
  await second.assertFollows();
});

followerTest(
  'a read of what has just moved does not wait for a store that hangs',
  { stores: 3 },
  async (volume, second) => {
    await second.use(1000);
    await moveAll(volume);
    volume.stores[0].fault = 'hung';
    const startMs = volume.clock.nowMs;
    await Promise.all(
      [...volume.files].map(async ([name, bytes]) => assert.deepEqual(await volume.read(name, second.running), bytes)),
    );
    assert.ok(volume.clock.nowMs - startMs < 10_000, `${volume.clock.nowMs - startMs} ms`);
    volume.stores[0].fault = null;
  },
);

followerTest('a store that is away does not hold the follower up', { stores: 3 }, async (volume, second) => {
  for (const [index, fault] of ['hung', 'unavailable', 'unplugged'].entries()) {
    await volume.write(fault, 9000);
    await moveAll(volume);
    volume.stores[index].fault = fault;
    await second.assertFollows();
    volume.stores[index].fault = null;
    await second.use(17_000);
  }
  assert.equal((await second.drive.scrub({})).health, 'safe');
});

followerTest(
  'a store that only the writer cannot reach does not hide its changes',
  { stores: 3 },
  async (volume, second) => {
    const [frozen] = volume.stores;
    const seenByWriter = await [...volume.running.volume.parts.context.pool.stores.values()]
      .find(({ name }) => name === frozen.address)
      .store();
    const { listing: _, ...unreachable } = Object.assign(frozen.clone(), { fault: 'unavailable' }).connect(
      volume.running,
    );
    Object.assign(seenByWriter, unreachable);
    for (let round = 0; round < 6; round++) {
      await volume.write(`new-${round}`, 10);
      await volume.sync('degraded');
      if (round % 2) await second.assertFollows();
    }
  },
);

followerTest('a follower whose home is full goes on once, and says so', {}, async (volume, second) => {
  second.running.homeFreeBytes = 0;
  for (const name of ['first', 'second']) {
    await volume.write(name, 10);
    await volume.sync();
    await second.drive.catchUp();
  }
  assert.match(second.log, /cannot follow the writer just now.* is full/);
  assert.equal((await second.drive.status()).outdated, true);
  second.running.homeFreeBytes = 1e7;
  await second.open();
  await second.assertFollows();
});

followerTest('an idle follower makes at most 300 requests a day to a store', {}, async (volume, second) => {
  await volume.write('new', 10);
  await volume.sync();
  await volume.drive.close();
  await volume.clock.sleep(61_000);
  volume.stores[0].fault = 'unavailable';
  second.requests.clear();
  // A day of ticks would take minutes, so the time leaps between them. A request at each leap would be too many.
  const { world } = second.running.volume.parts.context;
  for (let aheadMs = 0; aheadMs < 24 * 3_600_000; aheadMs += 240_000) {
    world.steadyMs = () => volume.clock.nowMs + aheadMs;
    await volume.clock.sleep(3000);
    await second.drive.routineStatus();
  }
  for (const count of second.requests.values()) assert.ok(count <= 300, `${count}`);
  await second.fileSystem.freshen();
  await volume.assertFiles(second.running);
});

followerTest('a follower in use fetches one head at a time while nothing changes', {}, async (_volume, second) => {
  await second.use(5000);
  second.fetched = 0;
  await second.use(60_000);
  assert.ok(second.fetched <= 16, `${second.fetched}`);
});

followerTest('a store that gets the newest head late is doubted only until then', {}, async (volume, second) => {
  const [late] = volume.stores;
  const older = new Map(late.objects);
  await volume.write('new', 10);
  await volume.sync();
  const { publisher, context } = volume.running.volume.parts;
  const holder = context.pool.keepers().find(({ site }) => site.name === late.address);
  const pins = publisher.pins.tokensOn(holder).map(objectName);
  await volume.running.stop();
  const newer = late.objects;
  late.objects = new Map([...older, ...[...newer].filter(([name]) => !pins.includes(name))]);
  assert.equal((await second.drive.status()).health, 'degraded');
  late.objects = newer;
  assert.deepEqual((await second.drive.status()).problems, []);
});

followerTest('a follower that is far behind takes the deltas in steps', {}, async (volume, second) => {
  const { files, replica } = volume.running.volume.parts;
  const { mirror } = second.running.volume.parts.follower;
  // Rows that keep the deltas from outweighing a checkpoint.
  files.fileSystem.setxattr(1, Buffer.from('user.large'), volume.random.bytes(60_000), 'any');
  await checkpoint(volume);
  await second.drive.catchUp();
  for (let round = 0; round < 2; round++) {
    for (let index = 0; index < 20; index++) await volume.write(`more-${round}-${index}`, 10);
    await replica.commit();
  }
  const seen = [];
  const applyDeltas = mirror.applyDeltas.bind(mirror);
  mirror.applyDeltas = (source, head) =>
    applyDeltas(source, head, 1).finally(() => seen.push(actualListing(second.running).length));
  await second.assertFollows();
  assert.deepEqual(seen, [24, 44]);
});
