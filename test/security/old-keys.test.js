/** What an old copy of the home and its passphrase are still good for. */
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { drawnSeed, keyListKey, maskWithLocationKey, tokenChain } from '../../dist/src/codec/keys.js';
import { formatRecoveryKey } from '../../dist/src/codec/recovery-key.js';
import { unlockKeyFile } from '../../dist/src/home/key-file.js';
import { Database } from '../../dist/src/keylist/database.js';
import { KeyList } from '../../dist/src/keylist/keylist.js';
import { anchorRecord, anchorTrail } from '../../dist/src/replica/identity.js';
import { objectionsTo } from '../../dist/src/replica/recovery/splits.js';
import { sealPin } from '../../dist/src/replica/trail.js';
import { objectName } from '../../dist/stores/store.js';
import { keyListOf, openStripe, partsOf, recoverWith, relabel } from '../support/old-keys.js';
import { copyHome, restoreHome, UNIT_BYTES } from '../support/virtual-process.js';
import { PASSPHRASE, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const identityOf = (volume) => keyListOf(volume).settings.require('identity');

/** Has the holder of an old home write a state of its own, for one store, and returns that store's objects. */
async function forgeState(volume) {
  const copies = volume.stores.map((store) => store.clone());
  const thief = volume.spawn('thief', copies);
  await thief.recover(PASSPHRASE);
  for (const access of ['take-over', 'take-over']) {
    await thief.open(PASSPHRASE, { access });
    await thief.drive.setCoding({ k: 1 });
    for (let round = 0; round < 3; round++) await thief.drive.rekey({ master: true });
    await thief.drive.close();
  }
  await thief.open(PASSPHRASE);
  await volume.write('planted', 100, thief);
  volume.plantedKey = thief.volume.parts.context.keyList.settings.require('identity').masterKey;
  volume.files.delete('planted');
  await thief.drive.close();
  return copies[0].objects;
}

const PLANTINGS = {
  'beside what it holds': (store, forged) => forged.forEach((unit, name) => void store.objects.set(name, unit)),
  'instead of what it holds': (store, forged) => Object.assign(store, { objects: forged }),
  'under a label of its own'(store, forged) {
    store.objects = forged;
    relabel(store, (label) => label.fill(7, 24, 40));
  },
};

for (const [how, plant] of Object.entries(PLANTINGS)) {
  volumeTest(`a state that one store plants ${how} is reported, and never chosen`, {}, async (volume) => {
    await volume.write('file', STRIPE_BYTES);
    await volume.sync();
    const forged = await forgeState(volume);
    await volume.drive.changePassphrase('another');
    await volume.drive.rekey({ all: true });
    await volume.drive.close();
    plant(volume.stores[0], forged);

    const { running, warnings } = await recoverWith(volume, volume.recoveryKey);
    await volume.assertFiles(running);
    await assert.rejects(volume.read('planted', running), { code: 'ENOENT' });
    assert.match(warnings, /conflicting master key is on \S+store-0\./);
    for (const count of how.startsWith('beside') ? [2] : [2, 3])
      await assert.rejects(
        recoverWith(volume, volume.recoveryKey, volume.stores.slice(0, count)),
        /conflicting master keys/,
      );
  });
}

/** The first store plants a state after the passphrase has been replaced. */
async function plantAfterPasswd(volume) {
  const forged = await forgeState(volume);
  await volume.drive.changePassphrase('another');
  await volume.drive.close();
  PLANTINGS['beside what it holds'](volume.stores[0], forged);
}

for (const how of Object.keys(PLANTINGS)) {
  volumeTest(`a replaced secret recovers no state that one store plants ${how}`, {}, async (volume) => {
    await volume.write('file', 100);
    await volume.sync();
    const forged = await forgeState(volume);
    await volume.drive.changePassphrase('another', formatRecoveryKey(volume.random.bytes(32)));
    await volume.drive.close();
    PLANTINGS[how](volume.stores[0], forged);
    await assert.rejects(recoverWith(volume, volume.recoveryKey), /newer master key|may have been planted/);
    const older = { acceptOlder: true };
    await assert.rejects(
      recoverWith(volume, volume.recoveryKey, volume.stores, older),
      /Only \S+store-0 .* 4 .*replaced.*planted/,
    );
    await assert.rejects(recoverWith(volume, PASSPHRASE), /newer master key|Wrong passphrase/);
    await assert.rejects(recoverWith(volume, PASSPHRASE, volume.stores, older), { kind: 'wrong-passphrase' });
    await volume.assertFiles((await recoverWith(volume, 'another')).running);
  });
}

const oneOfThree = { stores: 3, create: () => ({ k: 1 }) };

volumeTest('a new passphrase that has reached one store of three recovers the volume', oneOfThree, async (volume) => {
  await volume.write('file', 100);
  await volume.sync();
  const older = volume.stores.slice(1).map((store) => store.clone());
  await volume.drive.changePassphrase('another');
  volume.stores = [volume.stores[0], ...older];
  await volume.assertFiles((await recoverWith(volume, 'another')).running);
});

const twoOfThree = { stores: 3, create: () => ({ k: 2 }) };

volumeTest(
  'a lower k whose new key has reached only one store does not stop a recovery',
  twoOfThree,
  async (volume) => {
    await volume.write('file', 100);
    await volume.sync();
    const { keys } = volume.running.volume.parts;
    const lockWith = keys.lockWith.bind(keys);
    let before;
    keys.lockWith = (next) => {
      before = volume.stores.map((store) => store.clone());
      lockWith(next);
    };
    await volume.drive.setCoding({ k: 1, n: 3 });
    for (const [name, object] of volume.stores[0].objects) before[0].objects.set(name, object);
    volume.stores = before;
    await volume.assertFiles(await volume.recover('new'));
  },
);

test('the members of a swarm count as one against a store outside of it', () => {
  const split = (threshold, members) => ({ threshold, anchors: new Map(members.map((member) => [{ member }, {}])) });
  const [swarm, plain, peers] = [split(3, ['a', 'b', 'c']), split(3, [null]), split(3, ['d'])];
  assert.deepEqual(objectionsTo(swarm, [swarm, plain, peers]), [plain]);
});

volumeTest('a home takes no state from one store for a passphrase that has been replaced', {}, async (volume) => {
  await volume.write('file', 100);
  await volume.sync();
  await volume.spawn('second').recover(PASSPHRASE);
  await plantAfterPasswd(volume);
  for (const away of [0, 1]) {
    for (const store of volume.stores.slice(5 - away)) store.fault = 'unplugged';
    await assert.rejects(volume.spawn('second').open(PASSPHRASE, { access: 'read' }), /Only \S+store-0 can give/);
  }
});

for (const threshold of [1, 3]) {
  volumeTest(`a false share of threshold ${threshold} under the true stamp stops no recovery`, {}, async (volume) => {
    await volume.write('file', STRIPE_BYTES);
    await volume.sync();
    const { context } = partsOf(volume);
    const { recovery, edition } = identityOf(volume);
    const forged = { ...identityOf(volume), threshold, shares: volume.random.bytes(255 * 33).toString('hex') };
    const holder = context.pool.holders.get(1);
    const pin = { trail: anchorTrail(recovery), level: 0, number: edition };
    await volume.drive.close();
    const [token, unit] = sealPin(
      holder,
      pin,
      anchorRecord(context.world, forged, recovery, holder),
      UNIT_BYTES,
      context.world,
    );
    volume.stores[0].objects.set(objectName(token), unit);
    for (const store of volume.stores) store.latencyMs = store === volume.stores[0] ? 0 : 20;
    await volume.assertFiles((await recoverWith(volume, volume.recoveryKey)).running);
  });
}

/** Has the first store show another record as its anchor for the recovery key. Closes the volume. */
async function falsifyAnchor(volume, recordOf, number = identityOf(volume).edition) {
  const [{ pool, world }, identity] = [partsOf(volume).context, identityOf(volume)];
  const holder = pool.holders.get(1);
  await volume.drive.close();
  const record = recordOf((changes) => anchorRecord(world, { ...identity, ...changes }, identity.recovery, holder));
  const [token, unit] = sealPin(
    holder,
    { trail: anchorTrail(identity.recovery), level: 0, number },
    record,
    UNIT_BYTES,
    world,
  );
  volume.stores[0].objects.set(objectName(token), unit);
}

volumeTest('a share that is a whole key by itself does not choose the state', {}, async (volume) => {
  await volume.write('file', STRIPE_BYTES);
  await volume.sync();
  const forged = await forgeState(volume);
  await volume.drive.changePassphrase('another');
  await falsifyAnchor(volume, (anchor) => anchor({ shares: `${volume.plantedKey}00`.repeat(255) }));
  const { objects } = volume.stores[0];
  for (const [name, unit] of forged) if (!objects.has(name)) objects.set(name, unit);
  const { running } = await recoverWith(volume, volume.recoveryKey);
  await volume.assertFiles(running);
  await assert.rejects(volume.read('planted', running), { code: 'ENOENT' });
});

for (const number of [1, 9]) {
  volumeTest(`an anchor numbered ${number} that cannot be parsed stops nothing`, {}, async (volume) => {
    await volume.write('file', 100);
    await volume.sync();
    await falsifyAnchor(volume, () => [], number);
    for (const secret of [PASSPHRASE, volume.recoveryKey])
      await volume.assertFiles((await recoverWith(volume, secret)).running);
    volume.running = await volume.spawn().open(PASSPHRASE);
    await volume.sync();
    await volume.assertFiles();
  });
}

volumeTest('one store that asks for more shares is named as one side, and can be left out', {}, async (volume) => {
  await volume.write('file', 100);
  await volume.sync();
  await falsifyAnchor(volume, (anchor) => anchor({ threshold: 64 }));
  await assert.rejects(recoverWith(volume, volume.recoveryKey), /4 of them .* takes 3\. 1 \(\S+store-0\) .* takes 64/);
  await volume.assertFiles((await recoverWith(volume, volume.recoveryKey, volume.stores.slice(1))).running);
});

for (const [how, changes] of Object.entries({
  'at once': (key) => [['another', key()]],
  'one by one': (key) => [['another'], [undefined, key()], [undefined, key()], ['a third']],
  'many times': (key) => [['another'], ...Array.from({ length: 12 }, () => [undefined, key()])],
})) {
  volumeTest(`an old home writes nothing after both secrets have changed ${how}`, {}, async (volume) => {
    await volume.write('file', STRIPE_BYTES);
    await volume.drive.close();
    const old = copyHome(volume.running.home);
    await volume.spawn('second').recover(PASSPHRASE);
    volume.running = await volume.spawn().open(PASSPHRASE);
    for (const secrets of changes(() => formatRecoveryKey(volume.random.bytes(32))))
      await volume.drive.changePassphrase(...secrets);
    assert.deepEqual((await volume.drive.scrub({ prune: true })).unknownObjects, 0);
    await volume.drive.close();
    restoreHome(volume.running.home, old);
    const writes = volume.sum((store) => store.writes);
    for (const [home, access] of [
      ['home', 'write'],
      ['home', 'take-over'],
      ['second', 'take-over'],
    ])
      await assert.rejects(volume.spawn(home).open(PASSPHRASE, { access }), /passphrase has been changed/);
    assert.equal(
      volume.sum((store) => store.writes),
      writes,
    );
  });
}

volumeTest('a new recovery key takes the place of the old one, in the home and in the pool', {}, async (volume) => {
  await volume.write('file', STRIPE_BYTES);
  const fresh = formatRecoveryKey(volume.random.bytes(32));
  await volume.drive.changePassphrase(undefined, fresh);
  await volume.drive.close();
  await assert.rejects(recoverWith(volume, volume.recoveryKey), { kind: 'wrong-passphrase' });
  await assert.rejects(volume.spawn().open(volume.recoveryKey), { kind: 'wrong-passphrase' });
  for (const secret of [fresh, PASSPHRASE]) await volume.assertFiles((await recoverWith(volume, secret)).running);
  await volume.assertFiles(await volume.spawn().open(fresh));
});

volumeTest(
  'the keys and draws from before passwd neither open nor find what is written after it',
  {},
  async (volume) => {
    const ino = await volume.write('file', 20 * STRIPE_BYTES);
    await volume.sync();
    const fileKey = keyListOf(volume).inodes.get(ino).body;
    const { publisher } = partsOf(volume);
    const [oldStamp, windows] = [identityOf(volume).stamp, []];
    const { wantedFor } = publisher.pins;
    publisher.pins.wantedFor = (head, identity) => {
      if (identity.stamp === oldStamp) windows.push(...head.windows);
      return wantedFor.call(publisher.pins, head, identity);
    };
    await volume.drive.changePassphrase('another');
    const before = new Set(volume.stores.flatMap(({ objects }) => [...objects.keys()]));
    await volume.running.fileSystem.write(ino, 20 * STRIPE_BYTES, volume.random.bytes(3 * STRIPE_BYTES));
    await volume.sync();

    const seeds = windows.flatMap(({ key, from, to }) =>
      Array.from({ length: to - from }, (_, index) => drawnSeed(key, from + index)),
    );
    assert.ok(seeds.length > 0);
    const isNew = (name) => !before.has(name) && volume.stores.some(({ objects }) => objects.has(name));
    assert.deepEqual(seeds.map((seed) => objectName(tokenChain(seed, 1)[0])).filter(isNew), []);
    for (const { stripe } of keyListOf(volume).extents.within(ino, 20 * STRIPE_BYTES, 23 * STRIPE_BYTES)) {
      const { locationKey, iv, k, n } = keyListOf(volume).stripes.get(stripe);
      const guessed = maskWithLocationKey(fileKey, maskWithLocationKey(locationKey, iv));
      assert.equal((await openStripe(volume.stores, { locationKey: fileKey, iv: guessed, k, n })).length, 0);
    }
  },
);

volumeTest('at no moment of passwd does the home lead the old passphrase to the new master key', {}, async (volume) => {
  await volume.write('file', STRIPE_BYTES);
  await volume.sync();
  const { home, context } = partsOf(volume);
  const [oldKey, moments] = [identityOf(volume).masterKey, []];
  for (const [owner, name] of [
    [home, 'writeKeyFile'],
    [context.keyList.database, 'commit'],
    [context.keyList.database, 'rekey'],
  ]) {
    const step = owner[name].bind(owner);
    owner[name] = (...values) => {
      step(...values);
      moments.push([copyHome(home.folder), volume.stores.map((store) => store.clone())]);
    };
  }
  await volume.drive.changePassphrase('another');
  const opened = new Set();
  for (const [index, [files, stores]] of moments.entries()) {
    const folder = join(volume.folder, 'moment');
    restoreHome(folder, files);
    const { masterKeys = [] } = await unlockKeyFile(files.get('key'), { passphrase: PASSPHRASE }).catch(() => ({}));
    for (const key of masterKeys) {
      assert.equal(key.toString('hex'), oldKey, `moment ${index}`);
      let database;
      try {
        database = new Database(join(folder, 'key-list'), keyListKey(key), 'open');
      } catch {
        continue;
      }
      assert.equal(new KeyList(database).settings.require('identity').masterKey, oldKey, `moment ${index}`);
      database.close();
    }
    // Exactly one of the two opens what a crash at this moment leaves.
    const works = [];
    for (const passphrase of [PASSPHRASE, 'another']) {
      restoreHome(folder, files);
      const running = volume.spawn('moment', stores);
      await running.open(passphrase, { access: 'read' }).then(
        () => volume.assertFiles(running).then(() => works.push(passphrase)),
        (error) => assert.equal(error.kind, 'wrong-passphrase'),
      );
      await running.stop();
    }
    assert.equal(works.length, 1, `moment ${index}`);
    opened.add(works[0]);
  }
  assert.equal(opened.size, 2);
});

for (const [change, act] of Object.entries({
  'rekey --master': ({ drive }) => drive.rekey({ master: true }),
  passwd: ({ drive }) => drive.changePassphrase('another'),
  'passwd --new-recovery-key': ({ drive, random }) =>
    drive.changePassphrase('another', formatRecoveryKey(random.bytes(32))),
})) {
  volumeTest(
    `two of three stores that were put back to before ${change} stop a recovery`,
    { stores: 3 },
    async (volume) => {
      await volume.write('old', 100);
      await volume.sync();
      const older = volume.stores.slice(0, 2).map((store) => store.clone());
      await act(volume);
      await volume.write('new', 100);
      await volume.drive.close();
      volume.stores = [...older, volume.stores[2]];
      for (const secret of [PASSPHRASE, volume.recoveryKey])
        await assert.rejects(recoverWith(volume, secret), /newer master key is on \S+store-2,.*--accept-older/);
      volume.files.delete('new');
      await volume.assertFiles((await recoverWith(volume, PASSPHRASE, volume.stores, { acceptOlder: true })).running);
    },
  );
}

volumeTest(
  'an older state that was accepted can be read, though k stores have a newer key',
  { stores: 4, create: () => ({ k: 2, n: 4 }) },
  async (volume) => {
    await volume.write('old', 100);
    await volume.sync();
    const older = volume.stores.slice(0, 2).map((store) => store.clone());
    await volume.drive.changePassphrase('another');
    await volume.drive.close();
    volume.stores = [...older, ...volume.stores.slice(2)];
    const { running } = await recoverWith(volume, PASSPHRASE, volume.stores, { acceptOlder: true });
    await volume.assertFiles(running);
    assert.equal((await running.drive.status()).forks.length, 2);
  },
);
