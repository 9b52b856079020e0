/** The key-list is damaged or has fallen back, and changes that only this machine had may be gone with it. */
import assert from 'node:assert/strict';
import { removeLost } from '../simulator/checks.js';
import { copyHome, restoreHome } from '../support/virtual-process.js';
import { PASSPHRASE, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const NOTICE = 'lost+found/some-changes-were-lost';
const LOG = 'key-list-wal';
const flip = (bytes, at) => bytes.writeUInt8(bytes.at(at) ^ 4, at < 0 ? bytes.length + at : at);

const DAMAGE = {
  'a flipped bit at the start of its log': (files) => flip(files.get(LOG), 20),
  'a flipped bit at the end of its log': (files) => flip(files.get(LOG), -100),
  'no log': (files) => files.delete(LOG),
  'a flipped bit in its file': (files) => files.delete(LOG) && flip(files.get('key-list'), 200),
  'no file': (files) => files.delete(LOG) && files.delete('key-list'),
};

async function crashWith(volume, damage) {
  const files = volume.running.die(false);
  await volume.running.stop();
  damage(files);
  restoreHome(volume.running.home, files);
}

async function assertToldOnce(volume) {
  await volume.reopen({ access: 'read' });
  assert.deepEqual((await volume.drive.status()).lost, [NOTICE]);
  await volume.reopen();
  assert.deepEqual((await volume.drive.sync()).lost, [NOTICE]);
  await volume.assertFiles();
  await removeLost(volume.running);
  await volume.reopen();
  assert.deepEqual((await volume.sync()).lost, []);
}

for (const [how, damage] of Object.entries(DAMAGE)) {
  for (const isBehindPool of [false, true]) {
    const when = isBehindPool ? 'after a sync' : 'since the opening';
    volumeTest(`a key-list with ${how} tells that files fsynced ${when} are lost`, {}, async (volume) => {
      await volume.write('synced', 5000);
      await volume.reopen();
      if (isBehindPool) await volume.write('synced too', 5000).then(() => volume.sync());
      await volume.running.fileSystem.fsync(await volume.write('fsynced', 5000));
      const journal = [...copyHome(volume.running.home)].findLast(([path]) => path.startsWith('journal/'))[1];
      await crashWith(volume, damage);
      volume.running = null;
      volume.files.delete('fsynced');
      await assertToldOnce(volume);
      assert.ok([...copyHome(volume.running.home).values()].some((bytes) => bytes.equals(journal)));
    });
  }

  volumeTest(`a key-list with ${how} has lost nothing after a sync`, {}, async (volume) => {
    await volume.write('file', 5000);
    await volume.sync();
    await crashWith(volume, damage);
    volume.running = await volume.spawn().open(PASSPHRASE);
    await volume.assertFiles();
    assert.deepEqual((await volume.sync()).lost, []);
  });
}

volumeTest('a deletion that waited for the stores is told of when the key-list is gone', {}, async (volume) => {
  const kept = volume.random.bytes(5000);
  await volume.write('file', kept);
  await volume.reopen();
  for (const store of volume.stores) store.fault = 'unplugged';
  volume.remove('file');
  await volume.drive.close();
  for (const store of volume.stores) store.fault = null;
  const files = copyHome(volume.running.home);
  files.delete('key-list');
  restoreHome(volume.running.home, files);
  volume.running = null;
  volume.files.set('file', kept);
  await assertToldOnce(volume);
});

volumeTest('a file that comes back with an earlier key-list, without its units, is named', {}, async (volume) => {
  const { durability, deadStripes, replica } = volume.running.volume.parts;
  await volume.write('brief', 3 * STRIPE_BYTES);
  await durability.persist(1000);
  durability.commit();
  const earlierLog = copyHome(volume.running.home).get(LOG);
  volume.remove('brief');
  await deadStripes.run();
  await replica.parts.collector.run('all');
  await volume.running.fileSystem.fsync(await volume.write('later', 100));
  await crashWith(volume, (files) => files.set(LOG, earlierLog));
  volume.running = await volume.spawn().open(PASSPHRASE);
  assert.deepEqual((await volume.drive.sync()).lost.sort(), ['brief', NOTICE]);
});

volumeTest('a key file from before a change of master key costs no change', {}, async (volume) => {
  const older = copyHome(volume.running.home).get('key');
  await volume.drive.rekey({ master: true });
  await volume.running.fileSystem.fsync(await volume.write('fsynced', 5000));
  await crashWith(volume, (files) => files.set('key', older));
  volume.running = await volume.spawn().open(PASSPHRASE);
  await volume.assertFiles();
  assert.deepEqual((await volume.sync()).lost, []);
});

volumeTest(
  'a home that has lost its key file is not written over while it has unsynced changes',
  {},
  async (volume) => {
    await volume.running.fileSystem.fsync(await volume.write('fsynced', 5000));
    await crashWith(volume, (files) => files.delete('key'));
    const refusal = /changes that were not synced.*`key`/;
    await assert.rejects(volume.spawn().recover(PASSPHRASE, volume.stores), refusal);
    await assert.rejects(volume.spawn().create({ passphrase: PASSPHRASE }), refusal);

    const other = volume.spawn('other');
    await other.recover(PASSPHRASE, volume.stores);
    restoreHome(volume.running.home, copyHome(volume.running.home).set('key', copyHome(other.home).get('key')));
    volume.running = await volume.spawn().open(PASSPHRASE);
    await volume.assertFiles();
    await volume.sync();
  },
);

volumeTest('a key-list that is rebuilt names the stores that were not heard from', {}, async (volume) => {
  await volume.sync();
  await crashWith(volume, DAMAGE['no file']);
  volume.stores[0].fault = 'unplugged';
  const lines = [];
  await volume.spawn().open(PASSPHRASE, { log: (line) => lines.push(line) });
  assert.ok(
    lines.includes(`Not heard from, so they may hold a newer state: ${volume.stores[0].address}.`),
    lines.join(),
  );
});

for (const how of ['no log', 'no file']) {
  volumeTest(`a key-list with ${how}, in a home without a mark, is judged by its journal`, {}, async (volume) => {
    await volume.write('synced', 5000);
    await volume.reopen();
    await volume.running.fileSystem.fsync(await volume.write('fsynced', 5000));
    await crashWith(volume, (files) => files.delete('unsynced') && DAMAGE[how](files));
    volume.running = null;
    volume.files.delete('fsynced');
    await assertToldOnce(volume);
  });
}

for (const how of ['no log', 'no file']) {
  volumeTest(`what a scrub has found outlasts a key-list with ${how}`, {}, async (volume) => {
    await volume.write('file', 5000);
    await volume.reopen({ access: 'read' });
    for (const { name } of await volume.unitsOf('file')) for (const store of volume.stores) store.objects.delete(name);
    assert.deepEqual((await volume.drive.scrub({})).lost, ['file']);
    await volume.running.volume.parts.durability.persist(0);
    await crashWith(volume, DAMAGE[how]);
    volume.running = await volume.spawn().open(PASSPHRASE, { access: 'read' });
    assert.notEqual((await volume.drive.status()).health, 'safe');
    await volume.reopen();
    assert.ok((await volume.drive.sync()).lost.includes('file'));
  });
}
