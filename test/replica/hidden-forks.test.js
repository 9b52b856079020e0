/** Forks that a look at the pool's heads does not show. */
import assert from 'node:assert/strict';
import { PASSPHRASE, volumeTest } from '../support/virtual-volume.js';

const NEW = 'another passphrase';
const oneOfTwo = { stores: 2, create: () => ({ k: 1, n: 2 }) };

/** One store is put back to before a change of master key, and is taken over while the other is away. */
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

/** The second store is away while a new home takes over and removes it. */
async function removeAfterRecovery(volume, hasFork) {
  const [kept, removed] = volume.stores;
  await volume.write('common', 100);
  await volume.sync();
  if (hasFork) {
    kept.fault = 'unplugged';
    await volume.write('of the fork', 100);
  }
  await volume.drive.close();
  [kept.fault, removed.fault] = [null, 'unplugged'];
  const heir = volume.spawn('heir');
  await heir.recover(PASSPHRASE, [kept]);
  await heir.open(PASSPHRASE, { access: 'take-over' });
  await heir.drive.setCoding({ n: 1 });
  await heir.drive.removeStore(removed.address);
  removed.fault = null;
  return { heir, removed };
}

for (const hasFork of [true, false]) {
  const outcome = hasFork ? 'with a fork is not added again' : 'that is only behind can be added again';
  volumeTest(`a removed store ${outcome}`, oneOfTwo, async (volume) => {
    const { heir, removed } = await removeAfterRecovery(volume, hasFork);
    const adding = heir.drive.addStore({ address: removed.address });
    if (!hasFork) return assert.equal((await adding.then(() => heir.drive.listStores())).length, 2);
    await assert.rejects(adding, /holds changes that this home lacks.*scarfs recover/);
    await volume.assertFiles(await volume.recover('copy', [removed]));
  });
}

volumeTest('a removed store with a fork under an earlier master key is not added again', oneOfTwo, async (volume) => {
  const fork = await forkAcross(volume, (drive) => drive.changePassphrase(NEW));
  const removed = Object.assign(volume.stores[1], { fault: 'unplugged' });
  const { drive } = await volume.spawn().open(NEW);
  await drive.setCoding({ n: 1 });
  await drive.removeStore(removed.address);
  removed.fault = null;
  await assert.rejects(drive.addStore({ address: removed.address }), /holds changes that this home lacks/);
  assert.deepEqual(removed.objects, fork);
});

for (const [change, changeKey] of [
  ['of master key', (drive) => drive.rekey({ master: true })],
  ['of passphrase', (drive) => drive.changePassphrase(NEW)],
]) {
  for (const lists of [true, false]) {
    const name = `a removed store that ${lists ? 'can' : 'cannot'} be listed keeps its fork after a change ${change}`;
    volumeTest(name, oneOfTwo, async (volume) => {
      const { heir, removed } = await removeAfterRecovery(volume, true);
      await changeKey(heir.drive);
      removed.lists = lists;
      await assert.rejects(heir.drive.addStore({ address: removed.address }), /cannot read.*scarfs recover/);
      await volume.assertFiles(await volume.recover('copy', [removed]));
    });
  }
}

volumeTest('a writer that is superseded does not call synced what only some stores have', oneOfTwo, async (volume) => {
  const [taken, kept] = volume.stores;
  await volume.sync();
  taken.fault = 'unplugged';
  await volume.write('on one store', 100);
  await volume.sync('degraded');
  [taken.fault, kept.fault] = [null, 'unplugged'];
  const heir = volume.spawn('heir');
  await heir.recover(PASSPHRASE, [taken]);
  await heir.open(PASSPHRASE, { access: 'take-over' });
  await heir.drive.close();
  kept.fault = null;
  assert.match((await volume.sync('degraded')).problem, /taken this volume over/);
});
