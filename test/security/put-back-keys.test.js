/** Stores that are put back to before a change of key, beside some that are not. */
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { formatRecoveryKey } from '../../dist/src/codec/recovery-key.js';
import { recoverWith as recoverAndWarn } from '../support/old-keys.js';
import { copyHome, restoreHome } from '../support/virtual-process.js';
import { PASSPHRASE, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const newRecoveryKey = (volume) => formatRecoveryKey(volume.random.bytes(32));
const recoverWith = async (...request) => (await recoverAndWarn(...request)).running;

/** Makes the change, adds a file, and puts all but the last `current` stores back to before both. */
async function putBack(volume, current, change) {
  await volume.write('old', 100);
  await volume.sync();
  const older = volume.stores.slice(0, -current).map((store) => store.clone());
  await change(volume.drive);
  await volume.write('new', 100);
  await volume.drive.close();
  volume.stores = [...older, ...volume.stores.slice(-current)];
}

const AFTERWARDS = {
  nothing: async () => PASSPHRASE,
  async 'more changes of key'(drive) {
    for (let round = 0; round < 3; round++) await drive.rekey({ master: true });
    return PASSPHRASE;
  },
  async 'a new passphrase'(drive) {
    await drive.changePassphrase('another');
    return 'another';
  },
};

for (const [what, goOn] of Object.entries(AFTERWARDS)) {
  for (const current of [1, 2]) {
    volumeTest(`a lower k and then ${what}, left on ${current} of 5 stores, stops recover`, {}, async (volume) => {
      let newest;
      await putBack(volume, current, async (drive) => {
        await drive.setCoding({ k: 2 });
        newest = await goOn(drive);
      });
      for (const secret of [PASSPHRASE, volume.recoveryKey])
        await assert.rejects(recoverWith(volume, secret), /newer master key is on .*store-4.*If you did not lower k/);
      if (current === 2) await volume.assertFiles(await recoverWith(volume, newest, volume.stores.slice(-2)));
      volume.files.delete('new');
      await volume.assertFiles(await recoverWith(volume, PASSPHRASE, volume.stores, { acceptOlder: true }));
    });
  }
}

volumeTest('an old passphrase does not call the current stores out of date', {}, async (volume) => {
  await putBack(volume, 4, (drive) => drive.changePassphrase('another'));
  await assert.rejects(recoverWith(volume, PASSPHRASE), /4 of them have nothing for this secret.*use the newest/);
});

volumeTest('a recovery key that was replaced is called so, and a wrong one is not', {}, async (volume) => {
  await volume.drive.changePassphrase(undefined, newRecoveryKey(volume));
  await volume.drive.close();
  await assert.rejects(recoverWith(volume, volume.recoveryKey), {
    kind: 'wrong-passphrase',
    message: /Wrong recovery key: .*It has been replaced/,
  });
  await assert.rejects(recoverWith(volume, newRecoveryKey(volume)), { message: /no volume in these stores\.$/ });
});

const CHANGES = {
  'a new master key': async ({ drive }) => drive.rekey({ master: true }).then(() => PASSPHRASE),
  'a new passphrase': async ({ drive }) => drive.changePassphrase('another').then(() => 'another'),
  'both secrets at once': async (volume) =>
    volume.drive.changePassphrase('another', newRecoveryKey(volume)).then(() => 'another'),
  async 'both secrets in turn'(volume) {
    await volume.drive.changePassphrase('another');
    await volume.drive.changePassphrase(undefined, newRecoveryKey(volume));
    return 'another';
  },
};

/** Puts the first `count` stores back to before the change, and has the home mend them. Returns the home of that time. */
async function putBackAndMend(volume, count, change) {
  await volume.write('old', 2 * STRIPE_BYTES);
  await volume.drive.close();
  const [oldHome, older] = [copyHome(volume.running.home), volume.stores.map(({ objects }) => new Map(objects))];
  volume.running = await volume.spawn().open(PASSPHRASE);
  const passphrase = await change(volume);
  await volume.drive.close();
  for (const [index, store] of volume.stores.slice(0, count).entries()) store.objects = older[index];
  volume.running = await volume.spawn().open(passphrase);
  await volume.drive.sync();
  return oldHome;
}

const twoOfThree = { stores: 3, create: () => ({ k: 2 }) };

for (const [what, change] of Object.entries(CHANGES)) {
  for (const count of [2, 3]) {
    volumeTest(
      `${count} stores with the states before and after ${what} get one writer`,
      twoOfThree,
      async (volume) => {
        const oldHome = await putBackAndMend(volume, count, change);
        await volume.write('new', 100);
        await volume.drive.close();
        const writes = volume.sum((store) => store.writes);
        restoreHome(join(volume.folder, 'old-home'), oldHome);
        if (what === 'a new master key') {
          await volume.assertFiles(await recoverWith(volume, PASSPHRASE));
          return volume.assertFiles(await volume.spawn('old-home').open(PASSPHRASE, { access: 'read' }));
        }
        await assert.rejects(recoverWith(volume, PASSPHRASE), /newer master key/);
        for (const access of ['read', 'take-over'])
          await assert.rejects(
            volume.spawn('old-home').open(PASSPHRASE, { access }),
            /The pool is newer than this home/,
          );
        const older = await recoverWith(volume, PASSPHRASE, volume.stores, { acceptOlder: true });
        await older.drive.close();
        await assert.rejects(older.open(PASSPHRASE, { access: 'take-over' }), /also hold a newer state.*only be read/);
        assert.equal(
          volume.sum((store) => store.writes),
          writes,
        );
      },
    );
  }

  volumeTest(`files that moved after ${what} come back from mended stores`, twoOfThree, async (volume) => {
    const changeAndMove = async () => {
      const passphrase = await change(volume);
      await volume.drive.rekey({ all: true });
      return passphrase;
    };
    await putBackAndMend(volume, 2, changeAndMove);
    assert.deepEqual((await volume.drive.status()).lost, ['old']);
    await volume.drive.close();
    for (const secret of [PASSPHRASE, volume.recoveryKey])
      await volume.assertFiles(await recoverWith(volume, secret, volume.stores, { acceptOlder: true }));
  });
}

for (const [what, change] of Object.entries({ ...CHANGES, 'no new key': async () => PASSPHRASE })) {
  volumeTest(`an old home writes nothing to stores that keep its state after ${what}`, twoOfThree, async (volume) => {
    const oldHome = await putBackAndMend(volume, 3, async () => {
      const passphrase = await change(volume);
      await volume.write('lost', 100);
      return passphrase;
    });
    await volume.write('new', 100);
    assert.deepEqual((await volume.drive.close()).lost, ['lost']);
    await volume.running.stop();
    const writes = volume.sum((store) => store.writes);
    restoreHome(volume.running.home, oldHome);
    const opening = volume.spawn().open(PASSPHRASE);
    if (['a new master key', 'no new key'].includes(what))
      return assert.ok((await volume.read('new', await opening)).equals(volume.files.get('new')));
    await assert.rejects(opening, /The pool is newer than this home/);
    assert.equal(
      volume.sum((store) => store.writes),
      writes,
    );
  });
}

for (const [what, change] of Object.entries(CHANGES)) {
  volumeTest(`a writer on stores that were put back to before ${what} is a fork`, twoOfThree, async (volume) => {
    await volume.write('old', 100);
    await volume.sync();
    const older = volume.stores.map(({ objects }) => new Map(objects));
    const passphrase = await change(volume);
    await volume.drive.close();
    for (const [index, store] of volume.stores.entries()) store.objects = older[index];
    const heir = await volume.recover('heir', volume.stores, { access: 'take-over' });
    await volume.write('theirs', 100, heir);
    await heir.drive.close();

    const writes = volume.sum((store) => store.writes);
    const first = await volume.spawn().open(passphrase);
    assert.equal((await first.drive.status()).forks.length, 3);
    const { outcome, problem } = await first.drive.close();
    assert.equal(outcome, 'waiting');
    assert.match(problem, /Too few stores have this home's state/);
    assert.equal(
      volume.sum((store) => store.writes),
      writes,
    );
    await volume.assertFiles(await recoverWith(volume, volume.recoveryKey));

    await first.open(passphrase);
    for (const { address } of volume.stores) await first.drive.attachStore(address, true);
    assert.equal((await first.drive.close()).outcome, 'synced');
    volume.files.delete('theirs');
    await volume.assertFiles(await recoverWith(volume, passphrase));
  });
}
