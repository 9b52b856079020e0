/** Files that were fsynced and deduplicated, but never synced, after another machine has taken over. */
import assert from 'node:assert/strict';
import { existsSync, readdirSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { moveAll } from '../support/following.js';
import { PASSPHRASE, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

async function writeOriginals(volume) {
  await volume.write('small', 600);
  await volume.write('large', 12 * STRIPE_BYTES);
  await volume.write('text', Buffer.from(volume.random.bytes(STRIPE_BYTES / 2).toString('hex')));
}

/** Returns the files that must be whole. The last copy is too large to be kept, and must not push them out. */
async function writeCopies(volume) {
  const copies = new Map([
    ['small copy', volume.files.get('small')],
    ['head', Buffer.concat([volume.files.get('large').subarray(0, 2 * STRIPE_BYTES), Buffer.from('new work')])],
    ['text, with a heading', Buffer.concat([Buffer.from('heading'), volume.files.get('text')])],
  ]);
  for (const [name, bytes] of [...copies, ['large copy', volume.files.get('large')]])
    await volume.running.fileSystem.fsync(await volume.write(name, bytes));
  return copies;
}

async function takeOver(volume) {
  volume.running = await volume.recover('second', volume.stores, { access: 'take-over' });
  await volume.write('later', 10);
  await moveAll(volume);
}

async function setAside(volume) {
  await (await volume.spawn().open(PASSPHRASE, { access: 'read' })).drive.close();
  const name = readdirSync(join(volume.folder, 'home')).find((one) => one.startsWith('set-aside'));
  return () => volume.spawn(join('home', name)).open(PASSPHRASE, { access: 'read' });
}

async function assertWhole(volume, running, files) {
  for (const [name, bytes] of files) assert.ok((await volume.read(name, running)).equals(bytes), `${name} differs`);
}

function standbyFiles({ running }) {
  const folder = join(running.home, 'standby');
  return existsSync(folder) ? readdirSync(folder).map((name) => join(folder, name)) : [];
}

for (const fate of ['moved', 'deleted', 'never synced']) {
  volumeTest(`a set-aside home has copies whose originals were ${fate}`, {}, async (volume) => {
    await writeOriginals(volume);
    if (fate === 'never synced') {
      for (let index = 0; index < 8; index++) await volume.write(`filler ${index}`, STRIPE_BYTES / 3);
      await volume.clock.sleep(500);
    } else await volume.sync();
    const copies = await writeCopies(volume);
    await volume.running.stop();
    await takeOver(volume);
    if (fate === 'deleted') for (const name of ['small', 'large', 'text']) volume.remove(name);
    await volume.sync();
    const open = await setAside(volume);
    await (await open()).drive.close();
    const aside = await open();
    await assertWhole(volume, aside, copies);
    await assert.rejects(volume.read('large copy', aside), { code: 'EIO' });
    for (const store of volume.stores) store.fault = 'unplugged';
    await assertWhole(volume, aside, copies);
  });
}

volumeTest('a writer that is superseded while it runs can still read its copies', {}, async (volume) => {
  await writeOriginals(volume);
  await volume.sync();
  const copies = await writeCopies(volume);
  const first = volume.running;
  await takeOver(volume);
  await assertWhole(volume, first, copies);
});

volumeTest('standby chunks are bounded, outlive a crash, and go once they are synced', {}, async (volume) => {
  for (let index = 0; index < 30; index++) await volume.write(`file ${index}`, STRIPE_BYTES / 2);
  await volume.sync();
  for (const [name, bytes] of [...volume.files])
    await volume.running.fileSystem.fsync(await volume.write(`copy of ${name}`, bytes));
  const files = standbyFiles(volume);
  const keptBytes = files.reduce((sum, path) => sum + statSync(path).size, 0);
  assert.ok(keptBytes >= 8 * STRIPE_BYTES && keptBytes < 9 * STRIPE_BYTES, `${keptBytes} bytes are kept`);
  await volume.running.stop();
  volume.running = await volume.spawn().open(PASSPHRASE, { access: 'read' });
  assert.deepEqual(standbyFiles(volume), files);
  await volume.reopen();
  await volume.sync();
  await volume.reopen({ access: 'read' });
  assert.deepEqual(standbyFiles(volume), []);
  await volume.assertFiles();
});

volumeTest('a damaged standby file costs its own chunks and no others', {}, async (volume) => {
  await writeOriginals(volume);
  await volume.sync();
  const copies = await writeCopies(volume);
  await volume.running.stop();
  truncateSync(standbyFiles(volume)[0], 300);
  await takeOver(volume);
  const aside = await (await setAside(volume))();
  await assert.rejects(volume.read('small copy', aside), { code: 'EIO' });
  copies.delete('small copy');
  await assertWhole(volume, aside, copies);
});

volumeTest(
  'copies are fsynced and synced on a disk that has no room for standby chunks, or refuses them',
  {},
  async (volume) => {
    await writeOriginals(volume);
    await volume.sync();
    const { running } = volume;
    const { homeFreeBytes } = running;
    running.homeFreeBytes = 8 * 1024 * 1024;
    await writeCopies(volume);
    assert.deepEqual(standbyFiles(volume), []);
    running.homeFreeBytes = homeFreeBytes;
    writeFileSync(join(running.home, 'standby'), '');
    await running.fileSystem.fsync(await volume.write('another copy', volume.files.get('small')));
    await volume.sync();
    await volume.assertFiles(await volume.recover('second'));
  },
);
