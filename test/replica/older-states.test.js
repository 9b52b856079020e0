/** While files are lost, stores that were put back keep the older state that has them. */
import assert from 'node:assert/strict';
import { formatRecoveryKey } from '../../dist/src/codec/recovery-key.js';
import { PASSPHRASE, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const twoOfThree = { stores: 3, create: () => ({ k: 2 }) };

/** Each makes the newest state lack `old`, once stores are put back, and returns the newest passphrase. */
const CHANGES = {
  async 'an overwrite'(volume) {
    const bytes = volume.files.get('old');
    volume.remove('old');
    await volume.write('old', bytes.length);
    volume.files.set('old', bytes);
    return PASSPHRASE;
  },
  async 'a new master key'({ drive }) {
    await drive.rekey({ master: true, all: true });
    return PASSPHRASE;
  },
  async 'a change of both secrets'({ drive, random }) {
    await drive.changePassphrase('another', formatRecoveryKey(random.bytes(32)));
    await drive.rekey({ all: true });
    return 'another';
  },
};

async function putBackTwo(volume, change) {
  await volume.write('old', 2 * STRIPE_BYTES);
  await volume.sync();
  const older = volume.stores.slice(0, 2).map(({ objects }) => new Map(objects));
  const passphrase = await change(volume);
  await volume.drive.close();
  for (const [index, objects] of older.entries()) volume.stores[index].objects = objects;
  return passphrase;
}

async function recovered(volume, home, passphrase, options, access) {
  const running = volume.spawn(home);
  await running.recover(passphrase, volume.stores, options);
  return running.open(passphrase, { access });
}

async function assertKept(volume, writer) {
  await volume.write('later', 100, writer);
  volume.files.delete('later');
  const { lost, problem } = await writer.drive.sync();
  assert.deepEqual(lost, ['old']);
  assert.match(problem, /An older state is kept on \S+store-0, \S+store-1 /);
  assert.match((await writer.drive.scrub({ repair: true, prune: true })).problem, /Nothing was pruned/);
  await writer.drive.close();
  await volume.assertFiles(await recovered(volume, 'rescue', PASSPHRASE, { acceptOlder: true }, 'read'));
}

for (const [what, change] of Object.entries(CHANGES)) {
  volumeTest(`the home keeps the state from before ${what}`, twoOfThree, async (volume) => {
    const passphrase = await putBackTwo(volume, change);
    await assertKept(volume, await volume.spawn().open(passphrase));
  });

  volumeTest(`the home's heir keeps the state from before ${what}`, twoOfThree, async (volume) => {
    const passphrase = await putBackTwo(volume, change);
    await (await volume.spawn().open(passphrase)).drive.close();
    await assertKept(volume, await recovered(volume, 'heir', passphrase, {}, 'take-over'));
  });
}

volumeTest('a home that is recovered from stores that were put back keeps their state', twoOfThree, async (volume) => {
  await putBackTwo(volume, CHANGES['an overwrite']);
  await assertKept(volume, await recovered(volume, 'heir', PASSPHRASE, {}, 'take-over'));
});

const GIVING_UP = {
  'a new master key': (drive) => drive.rekey({ master: true }),
  'a new passphrase': (drive) => drive.changePassphrase('a third'),
  'a new k': (drive) => drive.setCoding({ k: 1 }),
  async 'removing a store that was put back'(drive, { stores }) {
    await drive.setCoding({ n: 2 });
    await drive.removeStore(stores[0].address);
  },
};

for (const [what, change] of Object.entries(GIVING_UP)) {
  volumeTest(`${what} waits until the lost files are dealt with`, twoOfThree, async (volume) => {
    await putBackTwo(volume, CHANGES['a new master key']);
    const { drive, fileSystem } = await volume.spawn().open(PASSPHRASE);
    await assert.rejects(change(drive, volume), /would give up the older state.*--accept-older/);
    await volume.assertFiles(await recovered(volume, 'rescue', PASSPHRASE, { acceptOlder: true }, 'read'));
    fileSystem.unlink(1, Buffer.from('old'));
    await change(drive, volume);
  });
}

volumeTest('the newest passphrase gives no older state in silence', twoOfThree, async (volume) => {
  const passphrase = await putBackTwo(volume, CHANGES['a change of both secrets']);
  const { problem } = await (await volume.spawn().open(passphrase)).drive.close();
  assert.match(problem, /--accept-older` with a new --home, and the passphrase or recovery key of that time/);
  const { warnings } = await volume.spawn('rescue').recover(passphrase, volume.stores, { acceptOlder: true });
  assert.match(warnings.join(' '), /1 of the files cannot be read/);
});

volumeTest('every message on the way to the state from before k was raised leads there', twoOfThree, async (volume) => {
  await putBackTwo(volume, ({ drive }) => drive.setCoding({ k: 3 }));
  const [older, advice] = [{ acceptOlder: true }, /If k was raised since.*, give only \S+store-0, \S+store-1\./];
  await assert.rejects(volume.spawn('early').recover(PASSPHRASE, volume.stores, older), advice);
  assert.match((await (await volume.spawn().open(PASSPHRASE)).drive.close()).problem, advice);
  const warnings = (await volume.spawn('all').recover(PASSPHRASE, volume.stores, older)).warnings.join(' ');
  assert.match(warnings, advice);
  assert.doesNotMatch(warnings, /which `recover --accept-older` gives/);
  await volume.assertFiles(await volume.recover('rescue', volume.stores.slice(0, 2)));
});

volumeTest('nothing is pruned while a file lacks units for another reason', twoOfThree, async (volume) => {
  await volume.write('file', 2 * STRIPE_BYTES);
  await volume.sync();
  for (const { name } of await volume.unitsOf('file')) for (const store of volume.stores) store.objects.delete(name);
  const [store] = volume.stores;
  store.lists = true;
  store.objects.set('0'.repeat(64), Buffer.alloc(4096));
  assert.match((await volume.drive.scrub({ prune: true })).problem, /Nothing was pruned/);
  volume.remove('file');
  await volume.sync();
  assert.equal((await volume.drive.scrub({ prune: true })).unknownObjects, 1);
});
