import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { removeLost } from '../simulator/checks.js';
import { auditPool } from '../support/pool-audit.js';
import { restoreHome } from '../support/virtual-process.js';
import { PASSPHRASE, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const OPENING_BYTES = 42;
const TAG_BYTES = 16;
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

for (const [how, damage] of Object.entries(DAMAGE)) {
  volumeTest(`a journal that is ${how} brings back no file whose units were deleted`, {}, async (volume) => {
    const { durability, deadStripes, replica } = volume.running.volume.parts;
    await volume.write('brief', 3 * STRIPE_BYTES);
    await durability.persist(1000);
    durability.commit();
    volume.remove('brief');
    await deadStripes.run();
    const objects = volume.sum((store) => store.objects.size);
    await replica.parts.collector.run('all');
    assert.ok(volume.sum((store) => store.objects.size) < objects);
    await restartWith(volume, damage);
    await assert.rejects(volume.read('brief'), { code: 'ENOENT' });
  });
}

volumeTest('a volume that was closed needs no journal', {}, async (volume) => {
  await volume.write('file', 5000);
  await volume.drive.close();
  await restartWith(volume, (files, path) => files.delete(path));
  await volume.assertFiles();
  assert.deepEqual((await volume.sync()).lost, []);
});

/** Flips a bit in a frame, by default in its tag. Both are counted from the end. */
const spoilFrame =
  (index, fromEnd = 1) =>
  (files, path) => {
    const [bytes, starts] = [files.get(path), []];
    for (let at = 0; bytes.readUInt32BE(at) > 0; at += 4 + bytes.readUInt32BE(at)) starts.push(at);
    bytes[starts.at(index + 1) - fromEnd] ^= 1;
  };

const name = (text) => Buffer.from(text);
const OWNER = { umask: 0, uid: 0, gid: 0 };
const UNNAMED = {
  'no other change': () => undefined,
  'a rename': (fileSystem) => fileSystem.rename(1, name('folder'), 1, name('renamed'), 'replace'),
  'a removed folder': (fileSystem) => fileSystem.rmdir(1, name('folder')),
  'a second name': (fileSystem, ino) => fileSystem.link(ino, 1, name('second')),
  'a symbolic link': (fileSystem) =>
    fileSystem.create(1, name('link'), { ...OWNER, mode: constants.S_IFLNK | 0o777, target: name('old') }),
  'a new mode': (fileSystem, ino) => fileSystem.setattr(ino, { mode: 0o600 }),
  'a new time': (fileSystem, ino) => fileSystem.setattr(ino, { mtime: { s: 5, ns: 0 } }),
  'an attribute': (fileSystem, ino) => fileSystem.setxattr(ino, name('user.tag'), name('red'), 'any'),
};

for (const [what, change] of Object.entries(UNNAMED)) {
  volumeTest(`a damaged frame with a file and ${what} is told of in full`, {}, async (volume) => {
    const old = await volume.write('old', 100);
    volume.running.fileSystem.create(1, name('folder'), { ...OWNER, mode: constants.S_IFDIR | 0o755 });
    await volume.reopen();
    const { fileSystem } = volume.running;
    change(fileSystem, old);
    for (const file of ['victim', 'later', 'last']) await fileSystem.fsync(await volume.write(file, 100));
    // Each fsync appends a frame of bytes and one of rows. These are the victim's rows.
    await restartWith(volume, spoilFrame(-5));
    const notice = what === 'no other change' ? [] : ['lost+found/some-changes-were-lost'];
    assert.deepEqual((await volume.drive.sync()).lost.sort(), [...notice, 'victim']);
  });
}

volumeTest('a new file is named though its own row in a damaged frame cannot be made out', {}, async (volume) => {
  const { fileSystem, volume: open } = volume.running;
  const { changes } = open.parts.context.keyList;
  const ino = await volume.write('victim', 100);
  open.parts.durability.flush();
  const rows = Buffer.from(changes.peekJournal());
  await fileSystem.fsync(ino);
  await fileSystem.fsync(await volume.write('later', 100));
  // A list of 20 values that begins with the number of the inodes' table, and the file's.
  const fromEnd = rows.length - rows.lastIndexOf(Buffer.from([5, 20, 1, 6, 1, ino]));
  assert.ok(fromEnd <= rows.length);
  await restartWith(volume, spoilFrame(-3, TAG_BYTES + fromEnd));
  assert.ok((await volume.drive.sync()).lost.includes('victim'));
});

volumeTest('a file that was cut in a damaged frame and deleted later gives its room back', {}, async (volume) => {
  const ino = await volume.write('file', 50_000);
  await volume.reopen();
  const { fileSystem } = volume.running;
  fileSystem.setattr(ino, { sizeBytes: 10 });
  await fileSystem.fsync(ino);
  fileSystem.unlink(1, name('file'));
  await fileSystem.fsync(1);
  await restartWith(volume, spoilFrame(-2));
  await removeLost(volume.running);
  await volume.sync();
  await auditPool(volume.running);
});
