import assert from 'node:assert/strict';
import { join } from 'node:path';
import { unsealWith } from '../../dist/src/codec/box.js';
import { joinKey } from '../../dist/src/codec/key-shares.js';
import { keyListKey, unwrapKey } from '../../dist/src/codec/keys.js';
import { unlockKeyFile } from '../../dist/src/home/key-file.js';
import { Database } from '../../dist/src/keylist/database.js';
import { headTrail } from '../../dist/src/replica/head.js';
import { anchorTrail, readAnchor, recipientOf } from '../../dist/src/replica/identity.js';
import { search } from '../../dist/src/replica/trail.js';
import { copyHome, restoreHome, UNIT_BYTES } from '../support/virtual-process.js';
import { PASSPHRASE, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const secret = { passphrase: PASSPHRASE };
const holdersOf = ({ running }) => [...running.volume.parts.context.pool.holders.values()];
const masterKeyOf = ({ running }) =>
  Buffer.from(running.volume.parts.context.keyList.settings.require('identity').masterKey, 'hex');

async function pinsOn(holders, trail) {
  return (await Promise.all(holders.map((holder) => search(holder, trail, UNIT_BYTES)))).flat();
}

/** Every share of a master key that these holders have and that a secret opens, whatever trail it is on. */
async function sharesOn(holders, recipient, secretKey) {
  const anchors = await pinsOn(holders, anchorTrail(recipient));
  return anchors.flatMap(
    ({ record, number }) => unsealWith(unwrapKey(secretKey), readAnchor(record, number).sealedShare) ?? [],
  );
}

/** Only so many stores take the pins of the next master key. */
function keepNewKeyTo({ running }, stores) {
  const { pins } = running.volume.parts.publisher;
  const write = pins.write.bind(pins);
  pins.write = async (holder, wanted) => {
    if (holder.id <= stores || wanted.at(-1).number === 1) await write(holder, wanted);
  };
}

volumeTest('after passwd, an old home and the old passphrase lead to nothing new', {}, async (volume) => {
  await volume.write('file', STRIPE_BYTES);
  await volume.sync();
  const oldHome = copyHome(volume.running.home);
  const { secretKey, masterKeys } = await unlockKeyFile(oldHome.get('key'), secret);
  const { recovery } = volume.running.volume.parts.context.keyList.settings.require('identity');
  await volume.drive.changePassphrase('another');

  const holders = holdersOf(volume);
  assert.notDeepEqual(masterKeyOf(volume), masterKeys[0]);
  assert.deepEqual(await pinsOn(holders, headTrail(masterKeys[0])), []);
  assert.deepEqual(await pinsOn(holders, anchorTrail(recipientOf(secretKey))), []);
  // The old key-list knows where the recovery key's anchors are, but not how to open them.
  assert.equal((await pinsOn(holders, anchorTrail(recovery))).length, 5);
  for (const key of [secretKey, masterKeys[0]]) assert.deepEqual(await sharesOn(holders, recovery, key), []);
  await assert.rejects(volume.spawn('thief').recover(PASSPHRASE), { kind: 'wrong-passphrase' });

  await volume.drive.close();
  const { home } = volume.running;
  assert.throws(() => new Database(join(home, 'key-list'), keyListKey(masterKeys[0]), 'open'), { kind: 'damaged' });
  await assert.rejects(volume.spawn().open(PASSPHRASE), { kind: 'wrong-passphrase' });
  const writes = volume.sum((store) => store.writes);
  restoreHome(home, oldHome);
  await assert.rejects(volume.spawn().open(PASSPHRASE), /passphrase has been changed/);
  assert.equal(
    volume.sum((store) => store.writes),
    writes,
  );
});

volumeTest('fewer than k stores do not give the master key, even with the passphrase', {}, async (volume) => {
  const { secretKey } = await unlockKeyFile(copyHome(volume.running.home).get('key'), secret);
  for (const k of [3, 4]) {
    await volume.drive.setCoding({ k });
    const shares = await sharesOn(holdersOf(volume), recipientOf(secretKey), secretKey);
    assert.equal(shares.length, 5);
    assert.deepEqual(await joinKey(shares.slice(-k), k), masterKeyOf(volume));
    for (let fewer = 1; fewer < k; fewer++) assert.notDeepEqual(await joinKey(shares, fewer), masterKeyOf(volume));
    await assert.rejects(volume.spawn('thief').recover(PASSPHRASE, volume.stores.slice(0, k - 1)), {
      message: new RegExp(`needs ${k} stores, and only ${k - 1}`),
    });
  }
});

volumeTest(
  'the anchors of a superseded change of master key do not lock the new writer out',
  { create: () => ({ k: 2, n: 5 }) },
  async (volume) => {
    await volume.write('before', 5000);
    await volume.sync();
    const untouched = volume.stores.slice(0, 3).map((store) => store.clone());
    await volume.drive.rekey({ master: true });
    await volume.running.stop();
    const rekeyed = volume.stores.slice(3);
    volume.stores = [...untouched, ...rekeyed];
    const second = await volume.recover('second', untouched, { access: 'take-over' });
    await volume.write('after', 5000, second);
    assert.equal((await second.drive.close()).outcome, 'degraded');

    volume.running = await volume.spawn('second').open(PASSPHRASE);
    await volume.assertFiles();
    assert.equal((await volume.drive.status()).forks.length, 2);
    for (const { address } of rekeyed) await volume.drive.attachStore(address, true);
    await volume.sync();
    await volume.assertFiles(await volume.recover('third', rekeyed));
  },
);

volumeTest(
  'a machine that is lost while k is raised leaves a volume that opens',
  { create: () => ({ k: 2, n: 5 }) },
  async (volume) => {
    await volume.write('file', STRIPE_BYTES);
    await volume.sync();
    // More than the old k, and fewer than the new.
    keepNewKeyTo(volume, 3);
    await assert.rejects(volume.drive.setCoding({ k: 4 }), /some stores still have the old one/);
    await volume.running.stop();
    await volume.assertFiles(await volume.recover('two', volume.stores.slice(0, 2)));
    const heir = await volume.recover('all', volume.stores, { access: 'take-over' });
    await volume.assertFiles(heir);
    assert.equal((await heir.drive.sync()).outcome, 'synced');
  },
);

volumeTest(
  'a home that missed a passwd which was cut short is told to use the new passphrase',
  { stores: 3, create: () => ({ k: 1, n: 3 }) },
  async (volume) => {
    await volume.write('file', STRIPE_BYTES);
    await volume.sync();
    keepNewKeyTo(volume, 1);
    await assert.rejects(volume.drive.changePassphrase('another'), /some stores still have the old one/);
    await volume.running.stop();
    await (await volume.recover('old', volume.stores.slice(1, 2))).drive.close();
    await assert.rejects(volume.spawn('old').open(PASSPHRASE, { access: 'take-over' }), /passphrase has been changed/);
    const heir = volume.spawn('new');
    await heir.recover('another');
    await volume.assertFiles(await heir.open('another', { access: 'take-over' }));
  },
);

volumeTest('changes that a take-over with a new passphrase cut off can be copied out', {}, async (volume) => {
  await volume.write('synced', 100);
  await volume.sync();
  const heir = await volume.recover('heir', volume.stores, { access: 'take-over' });
  await heir.drive.changePassphrase('another');
  await heir.drive.close();
  await volume.running.fileSystem.fsync(await volume.write('late', 100));
  assert.equal((await volume.drive.close()).outcome, 'waiting');

  const writes = volume.sum((store) => store.writes);
  const advice = /passphrase has been changed.*changes that were not synced.*--read-only/;
  await assert.rejects(volume.spawn().open(PASSPHRASE, { access: 'take-over' }), advice);
  const reader = await volume.spawn().open(PASSPHRASE, { access: 'read' });
  assert.match(reader.messages.join(), advice);
  await volume.assertFiles(reader);
  assert.notEqual((await reader.drive.status()).health, 'safe');
  await reader.drive.close();
  assert.equal(
    volume.sum((store) => store.writes),
    writes,
  );
});
