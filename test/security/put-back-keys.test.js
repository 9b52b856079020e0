/** Stores that are put back to before a change of key, beside some that are not. */
import assert from 'node:assert/strict';
import { formatRecoveryKey } from '../../dist/src/codec/recovery-key.js';
import { PASSPHRASE, volumeTest } from '../support/virtual-volume.js';

const newRecoveryKey = (volume) => formatRecoveryKey(volume.random.bytes(32));
let homes = 0;

async function recoverWith(volume, secret, stores = volume.stores, options = {}) {
  const running = volume.spawn(`heir-${++homes}`);
  await running.recover(secret, stores, options);
  return running.open(secret, { access: 'read' });
}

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
