import assert from 'node:assert/strict';
import { constants, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { ScarfsError } from '../../dist/src/errors.js';
import { GUARDS } from '../../dist/src/guards/settings.js';
import { unlockKeyFile } from '../../dist/src/home/key-file.js';
import { Database } from '../../dist/src/keylist/database.js';
import { auditPool } from '../support/pool-audit.js';
import { UNIT_BYTES } from '../support/virtual-process.js';
import { PASSPHRASE, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const MIB = 1024 * 1024;
/** Of a volume that has just had a few dozen files written and deleted. */
const BALLAST_UNITS = 33;

const freeUnits = ({ stores }) => Math.min(...stores.map((one) => one.capacityBytes - one.usedBytes)) / UNIT_BYTES;

/** With the room that the ballast holds. */
const keptUnits = (volume) => freeUnits(volume) + volume.ballastUnits / volume.stores.length;

const folderName = (index) => Buffer.from(`${index}`.padEnd(200, '-'));

/** Makes the key-list large. */
function makeFolders({ running }, count, first = 0) {
  const folder = { mode: constants.S_IFDIR | 0o755, umask: 0, uid: 0, gid: 0 };
  return Array.from(
    { length: count },
    (_, index) => running.fileSystem.create(1, folderName(first + index), folder).ino,
  );
}

async function leaveUnits(volume, units) {
  for (const store of volume.stores) store.capacityBytes = store.usedBytes + units * UNIT_BYTES;
  await volume.drive.status();
}

volumeTest('a full pool gives ENOSPC, keeps what it took, and is freed by deleting', {}, async (volume) => {
  for (const store of volume.stores) store.capacityBytes = (100 + BALLAST_UNITS) * UNIT_BYTES;
  await volume.drive.status();
  for (const round of ['first', 'second']) {
    assert.equal((await volume.fill(round, 2 * STRIPE_BYTES)).code, 'ENOSPC');
    assert.ok(volume.files.size >= 25, `only ${volume.files.size} files fit`);
    await volume.sync();
    await volume.assertFiles();
    for (const name of [...volume.files.keys()]) volume.remove(name);
    await volume.clock.sleep(200);
  }
});

volumeTest('a full home gives ENOSPC, and deleting still works', {}, async (volume) => {
  await volume.write('file', STRIPE_BYTES);
  await volume.sync();
  volume.running.homeFreeBytes = 600_000;
  await volume.clock.sleep(1000);
  await assert.rejects(volume.write('refused', 10), { code: 'ENOSPC' });
  volume.remove('file');
  await volume.sync();
  await auditPool(volume.running);
});

volumeTest('moves side by side leave a full pool the room that deleting takes', {}, async (volume) => {
  await volume.write('file', 60 * STRIPE_BYTES);
  await volume.sync();
  await leaveUnits(volume, 22);
  await volume.assertFiles();
  let fewest = keptUnits(volume);
  const { mover } = volume.running.volume.parts.bulkMoves.parts;
  const { swap } = mover;
  mover.swap = (...move) => {
    fewest = Math.min(fewest, keptUnits(volume));
    return swap.apply(mover, move);
  };
  await volume.clock.sleep(120_000);
  assert.ok(fewest >= 8, `only ${fewest} units were left`);
  volume.remove('file');
  await volume.sync();
  assert.ok(freeUnits(volume) >= 75);
});

volumeTest('a full pool is compacted bit by bit', {}, async (volume) => {
  await leaveUnits(volume, 200);
  await volume.fill('file', STRIPE_BYTES / 4);
  await volume.sync();
  const before = freeUnits(volume);
  for (const [index, name] of [...volume.files.keys()].entries()) if (index % 4 > 0) volume.remove(name);
  await volume.clock.sleep(600_000);
  assert.ok(freeUnits(volume) > before + 80, `${before} units were free, and ${freeUnits(volume)} are`);
  await volume.assertFiles();
});

volumeTest('checkpoints that fail near their end do not use up a full pool', {}, async (volume) => {
  makeFolders(volume, 2000);
  await volume.sync();
  await leaveUnits(volume, 400);
  await volume.fill('file', 8 * STRIPE_BYTES);
  await volume.sync();
  volume.running.volume.parts.replica.requestCheckpoint();
  for (let round = 0; round < 8; round++) {
    let puts = 0;
    volume.running.onStep = (name) => {
      if (name === 'put' && ++puts === 180) for (const store of volume.stores) store.fault = 'unavailable';
    };
    await volume.drive.sync();
    assert.ok(puts >= 180);
    for (const store of volume.stores) store.fault = null;
  }
  volume.running.onStep = () => undefined;
  for (const name of [...volume.files.keys()]) volume.remove(name);
  await volume.sync();
  await auditPool(volume.running);
});

volumeTest(
  'decoys do not use up a full pool',
  { open: { guards: { ...GUARDS.paranoid, decoys: 8 } } },
  async (volume) => {
    makeFolders(volume, 1000);
    await volume.sync();
    await leaveUnits(volume, 500);
    await volume.fill('file', 4 * STRIPE_BYTES);
    await volume.sync();
    await volume.assertFiles();
    await volume.clock.sleep(200_000);
    for (const name of [...volume.files.keys()]) volume.remove(name);
    await volume.sync();
    assert.ok(freeUnits(volume) > 400);
  },
);

/** Another program takes the space after the write was accepted. */
async function writeThenShrink(volume, sizeBytes, units) {
  await volume.write('old', 40 * STRIPE_BYTES);
  await volume.sync();
  volume.running.volume.parts.backlog.mayShip = false;
  await volume.write('new', sizeBytes);
  await leaveUnits(volume, units);
  volume.running.volume.parts.backlog.mayShip = true;
}

for (const when of ['at once', 'after a remount'])
  volumeTest(`a stripe that waits for room lets deletions make it, ${when}`, {}, async (volume) => {
    await writeThenShrink(volume, STRIPE_BYTES, 3);
    await volume.sync('waiting');
    if (when !== 'at once') await volume.reopen();
    volume.remove('old');
    await volume.sync();
    await volume.assertFiles(await volume.recover('new'));
  });

volumeTest('deletions do not wait behind files that cannot fit, and those are named', {}, async (volume) => {
  await writeThenShrink(volume, 80 * STRIPE_BYTES, 10);
  const kept = keptUnits(volume);
  volume.running.volume.parts.replica.requestCheckpoint();
  await volume.clock.sleep(600_000);
  assert.ok(keptUnits(volume) >= kept - 1, `only ${keptUnits(volume)} of ${kept} units are left`);
  const old = await volume.unitsOf('old');
  volume.remove('old');
  assert.match((await volume.sync('waiting')).problem, /pool is full.*out of the drive: new\.$/);
  assert.deepEqual(
    old.filter(({ name }) => volume.stores.some(({ objects }) => objects.has(name))),
    [],
  );
  assert.deepEqual((await (await volume.recover('meanwhile')).drive.status()).lost, ['new']);
  volume.remove('new');
  await volume.sync();
  await auditPool(volume.running);
});

volumeTest('stores that are offline are not promised more than they had room for', {}, async (volume) => {
  await leaveUnits(volume, 60);
  for (const store of volume.stores) store.fault = 'unavailable';
  await volume.drive.status();
  assert.equal((await volume.fill('file', STRIPE_BYTES)).code, 'ENOSPC');
  for (const store of volume.stores) store.fault = null;
  await volume.sync();
  await volume.assertFiles(await volume.recover('new'));
});

/** Makes the home a disk of this size. */
function limitHome(running, sizeBytes) {
  const usedBytes = () =>
    readdirSync(running.home, { recursive: true }).reduce(
      (sum, path) => sum + statSync(join(running.home, path)).size,
      0,
    );
  Object.defineProperty(running, 'homeFreeBytes', {
    configurable: true,
    get: () => Math.max(0, sizeBytes - usedBytes()),
  });
  return running;
}

volumeTest('a journal that fills the home leaves room to let it go', {}, async (volume) => {
  const inos = makeFolders(volume, 8000);
  await volume.reopen();
  limitHome(volume.running, 10 * MIB);
  await volume.clock.sleep(1000);
  for (const store of volume.stores) store.fault = 'unavailable';
  const filling = async () => {
    for (let index = 0; ; index++) {
      await volume.write(`file-${index}`, 64 * 1024);
      for (const ino of inos.splice(0, 100)) volume.running.fileSystem.setattr(ino, { uid: 1 });
      await volume.running.volume.parts.fsync();
    }
  };
  await assert.rejects(filling(), { code: 'ENOSPC' });
  await volume.running.stop();
  for (const store of volume.stores) store.fault = null;
  volume.running = await limitHome(volume.spawn(), 10 * MIB).open(PASSPHRASE);
  await volume.sync();
  await volume.assertFiles();
});

volumeTest('a burst of changes fits a home with less room than the key-list takes', {}, async (volume) => {
  makeFolders(volume, 8000);
  await volume.reopen();
  limitHome(volume.running, 8 * MIB);
  await volume.clock.sleep(1000);
  makeFolders(volume, 1000, 8000);
  for (let index = 0; index < 3000; index++) volume.running.fileSystem.rmdir(1, folderName(index));
  await volume.write('file', 100);
  await volume.sync();
});

for (const [how, empty] of [
  ['removed', (volume) => volume.remove('large')],
  ['truncated', (volume, ino) => volume.running.fileSystem.setattr(ino, { sizeBytes: 0 })],
]) {
  volumeTest(`a file of many extents is ${how} within the room that a full home has`, {}, async (volume) => {
    const ino = await volume.write('large', 10);
    for (let index = 1; index < 40_000; index++) await volume.running.fileSystem.write(ino, 64 * index, Buffer.of(1));
    await volume.reopen({ background: false });
    const { database } = volume.running.volume.parts.context.keyList;
    database.shrinkLog();
    const sizeBytes = MIB + 2 ** 40 - limitHome(volume.running, 2 ** 40).homeFreeBytes;
    assert.ok(database.usedBytes() > 2 * MIB);
    limitHome(volume.running, sizeBytes);
    let leastBytes = MIB;
    database.commit = () => {
      Database.prototype.commit.call(database);
      leastBytes = Math.min(leastBytes, volume.running.homeFreeBytes);
    };
    empty(volume, ino);
    await volume.sync();
    volume.running.volume.parts.durability.commit();
    assert.ok(leastBytes > 0);
  });
}

volumeTest(
  'commits that fail for want of room are not taken for a key-list that has fallen back',
  {},
  async (volume) => {
    const { commit } = Database.prototype;
    await volume.write('file', 100);
    Database.prototype.commit = function () {
      this.wholly(() => {
        throw new ScarfsError('full', 'The disk is full.');
      });
    };
    try {
      const { durability } = volume.running.volume.parts;
      assert.throws(() => durability.commit(), /disk is full/);
      await durability.persist(0);
      await volume.running.stop();
      for (let attempt = 0; attempt < 2; attempt++)
        await assert.rejects(volume.spawn().open(PASSPHRASE), /disk is full/);
    } finally {
      Database.prototype.commit = commit;
    }
    volume.running = await volume.spawn().open(PASSPHRASE);
    await volume.sync();
    await volume.assertFiles();
  },
);

volumeTest('a home without a free byte can still be read', {}, async (volume) => {
  await volume.write('file', STRIPE_BYTES / 2);
  await volume.running.volume.parts.fsync();
  await volume.running.stop();
  await assert.rejects(limitHome(volume.spawn(), 0).open(PASSPHRASE), /is full. Free some space/);
  const reader = await limitHome(volume.spawn(), 0).open(PASSPHRASE, { access: 'read' });
  await volume.assertFiles(reader);
  await volume.clock.sleep(10_000);
  await reader.drive.close();
  await volume.assertFiles(await volume.spawn().open(PASSPHRASE));
});

volumeTest('passwd on a full home changes nothing', {}, async (volume) => {
  volume.running.homeFreeBytes = 50_000;
  await assert.rejects(volume.drive.changePassphrase('another'), { kind: 'full' });
  await volume.reopen();
  assert.deepEqual(volume.running.messages, []);
});

volumeTest('the key-list stays readable if the home fills in the middle of passwd', {}, async (volume) => {
  const { running } = volume;
  const { settings } = running.volume.parts.context.keyList;
  const { edition } = settings.require('identity');
  Object.defineProperty(running, 'homeFreeBytes', {
    get: () => (settings.require('identity').edition === edition ? 12 * MIB : 50_000),
  });
  await volume.write('file', 100);
  await volume.drive
    .changePassphrase('another')
    .catch((error) => assert.match(error.message, /The home has the new key/));
  await running.drive.close();
  for (const keysLeft of [2, 1, 1]) {
    const { masterKeys } = await unlockKeyFile(running.volume.parts.home.readKeyFile(), { passphrase: 'another' });
    assert.equal(masterKeys.length, keysLeft);
    const again = await volume.spawn().open('another');
    await volume.assertFiles(again);
    await again.drive.close();
    assert.deepEqual(again.messages, []);
  }
});

volumeTest('a disk that returns to a full pool is completed by the first sync', { stores: 3 }, async (volume) => {
  await leaveUnits(volume, 100);
  volume.stores[2].fault = 'unplugged';
  await volume.drive.status();
  await volume.fill('file', STRIPE_BYTES);
  await volume.sync('degraded');
  volume.stores[2].fault = null;
  await volume.sync();
  await volume.assertFiles(await volume.recover('heir', volume.stores.slice(1)));
});

for (const [limit, announces] of [
  ['a size that they tell', true],
  ['a quota that they do not', false],
]) {
  for (const [what, add] of [
    ['merging them', null],
    ['a large file', (volume) => volume.write('late', 45 * STRIPE_BYTES)],
    ['many folders', (volume) => makeFolders(volume, 5000)],
  ]) {
    for (const restarts of [false, true]) {
      const name = `thinning out small files makes room for ${what} on stores with ${limit}${restarts ? ', across a restart' : ''}`;
      volumeTest(name, {}, async (volume) => {
        for (const store of volume.stores) store.announces = announces;
        for (let index = 0; index < 300; index++) await volume.write(`small-${index}`, STRIPE_BYTES / 3 - 100);
        await volume.sync();
        for (const store of volume.stores) store.capacityBytes = store.usedBytes;
        await add?.(volume);
        if (add) await volume.sync('waiting');
        for (let index = 0; index < 300; index++) if (index % 3 < 2) volume.remove(`small-${index}`);
        if (restarts) await volume.reopen();
        await volume.sync();
        await volume.assertFiles(await volume.recover('another'));
        const { sparse } = volume.running.volume.parts.context.keyList;
        assert.deepEqual(
          sparse.worthMerging(STRIPE_BYTES, 1 / 2, 4, () => true),
          [],
        );
      });
    }
  }
}

volumeTest(
  'ballast that is put again after a crash takes no room from a file',
  { open: { background: false } },
  async (volume) => {
    const { ballast, context } = volume.running.volume.parts;
    await volume.write('first', STRIPE_BYTES);
    await volume.sync();
    await leaveUnits(volume, 12);
    await volume.write('second', 100);
    for (const holder of context.pool.holders.values()) ballast.distrust(holder);
    await volume.sync();
    await volume.assertFiles(await volume.recover('heir', volume.stores.slice(0, 3)));
  },
);

volumeTest('ballast that a store has failed to delete goes when the rest is renamed', {}, async (volume) => {
  const { ballast, context } = volume.running.volume.parts;
  await volume.write('file', STRIPE_BYTES);
  await volume.sync();
  const [holder] = context.pool.holders.values();
  await holder.put(ballast.tokensOn(holder).at(-1), Buffer.alloc(UNIT_BYTES));
  await ballast.rename();
  await volume.sync();
  await auditPool(volume.running);
});
