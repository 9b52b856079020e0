/** One store is put back to before a change of master key, and is taken over while the other is away. */
import assert from 'node:assert/strict';
import { PASSPHRASE, volumeTest } from '../support/virtual-volume.js';

const NEW = 'another passphrase';
const oneOfTwo = { stores: 2, create: () => ({ k: 1, n: 2 }) };

async function forkAcross(volume, changeKey) {
  const [newer, older] = volume.stores;
  await volume.write('common', 100);
  await volume.sync();
  const before = new Map(older.objects);
  await changeKey(volume.drive);
  await volume.drive.close();
  older.objects = before;
  newer.fault = 'unplugged';
  const heir = volume.spawn('heir');
  await heir.recover(PASSPHRASE, [older]);
  await heir.open(PASSPHRASE, { access: 'take-over' });
  await volume.write('of the fork', 100, heir);
  await heir.drive.close();
  newer.fault = null;
  return new Map(older.objects);
}

async function assertHeld(volume, running, secret, fork) {
  await running.open(secret, { access: 'take-over' });
  await running.drive.sync();
  const { forks } = await running.drive.status();
  assert.deepEqual(
    forks.map(({ store }) => store),
    [volume.stores[1].address],
  );
  assert.deepEqual(volume.stores[1].objects, fork);
}

volumeTest('a recovered home leaves a fork under the passphrase before alone', oneOfTwo, async (volume) => {
  const fork = await forkAcross(volume, (drive) => drive.changePassphrase(NEW));
  const third = volume.spawn('third');
  await third.recover(NEW, volume.stores);
  await assertHeld(volume, third, NEW, fork);
});

volumeTest('recover asks which of two states to take if they have other master keys', oneOfTwo, async (volume) => {
  const fork = await forkAcross(volume, (drive) => drive.rekey({ master: true }));
  const third = volume.spawn('third');
  await assert.rejects(third.recover(PASSPHRASE, volume.stores), /two states.*give only \S+store-0.*--accept-older/s);
  await third.recover(PASSPHRASE, volume.stores.slice(0, 1));
  await assertHeld(volume, third, PASSPHRASE, fork);

  const fourth = volume.spawn('fourth');
  await fourth.recover(PASSPHRASE, volume.stores.slice(1), { acceptOlder: true });
  await volume.assertFiles(await fourth.open(PASSPHRASE, { access: 'read' }));
});
