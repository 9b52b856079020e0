import assert from 'node:assert/strict';
import { resolvePath } from '../../dist/src/files/paths.js';
import { volumeTest } from '../support/virtual-volume.js';

const NOTE = Buffer.from('user.note');
const largeUnits = { stores: 2, create: () => ({ k: 1, n: 2, unitSizeBytes: 256 * 1024 }) };

volumeTest('a replica that takes several commits to read comes back whole', largeUnits, async (volume) => {
  const notes = new Map();
  for (let index = 0; index < 300; index++) {
    const [ino, note] = [await volume.write(`file-${index}`, 10), volume.random.bytes(60_000)];
    volume.running.fileSystem.setxattr(ino, NOTE, note, 'create');
    notes.set(`file-${index}`, note);
  }
  await volume.sync();
  for (let index = 0; index < 300; index += 3) volume.remove(`file-${index}`);
  await volume.sync();

  const recovered = await volume.recover('new-home', volume.stores.slice(1));
  await volume.assertFiles(recovered);
  const { fileSystem } = recovered;
  for (const name of volume.files.keys())
    assert.ok(fileSystem.getxattr(resolvePath(fileSystem, name).ino, NOTE).equals(notes.get(name)), name);
  assert.throws(() => resolvePath(fileSystem, 'file-297'), /There is no file-297/);
});
