import assert from 'node:assert/strict';
import { restoreHome } from '../support/virtual-process.js';
import { PASSPHRASE, volumeTest } from '../support/virtual-volume.js';

const OPENING_BYTES = 42;
const DAMAGE = {
  gone: (files, path) => files.delete(path),
  empty: (files, path) => files.set(path, Buffer.alloc(0)),
  zeros: (files, path) => files.get(path).fill(0),
  noise: (files, path, random) => files.get(path).fill(random.bytes(1021)),
  'noise after its first frame': (files, path, random) => files.get(path).fill(random.bytes(1021), OPENING_BYTES),
};

async function restartWith(volume, damage) {
  const files = volume.running.die(false);
  await volume.running.stop();
  damage(
    files,
    [...files.keys()].findLast((path) => path.startsWith('journal/')),
    volume.random,
  );
  restoreHome(volume.running.home, files);
  volume.running = await volume.spawn().open(PASSPHRASE);
}

for (const [how, damage] of Object.entries(DAMAGE)) {
  volumeTest(`a journal that is ${how} after a crash is no torn end`, {}, async (volume) => {
    await volume.write('synced', 5000);
    await volume.reopen();
    await volume.running.fileSystem.fsync(await volume.write('fsynced', 5000));
    await restartWith(volume, damage);
    volume.files.delete('fsynced');
    await volume.assertFiles();
    assert.deepEqual((await volume.drive.sync()).lost, ['lost+found/some-changes-were-lost']);
  });
}

volumeTest('a volume that was closed needs no journal', {}, async (volume) => {
  await volume.write('file', 5000);
  await volume.drive.close();
  await restartWith(volume, (files, path) => files.delete(path));
  await volume.assertFiles();
  assert.deepEqual((await volume.sync()).lost, []);
});
