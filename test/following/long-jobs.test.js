/** Work on a second home that outlasts what the writer does meanwhile. */
import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { resolvePath } from '../../dist/src/files/paths.js';
import { OpenVolume } from '../../dist/src/library/open-volume.js';
import { tokensOf } from '../../dist/src/stripes/context.js';
import { Tally, writeTree } from '../../dist/src/transfer/items.js';
import { readVolumeTree } from '../../dist/src/transfer/volume-source.js';
import { objectName } from '../../dist/stores/store.js';
import { checkpoint, followerTest, moveAll } from '../support/following.js';

const MIB = 1024 * 1024;
const bigUnits = { create: () => ({ unitSizeBytes: 128 * 1024 }) };

/** An export into memory, since the virtual clock cannot wait for a disk. `meanwhile` runs before each chunk is taken. */
async function exported({ running }, meanwhile) {
  const { files } = running.volume.parts;
  const [copies, tally] = [new Map(), new Tally('', {})];
  const make = async (_, item) => {
    if ((item.mode & constants.S_IFMT) !== constants.S_IFREG) return;
    const bytes = Buffer.alloc(item.sizeBytes);
    for await (const chunk of item.content()) {
      bytes.set(chunk.bytes, chunk.offset);
      await meanwhile(`${item.name}`, chunk.offset);
    }
    copies.set(`${item.name}`, bytes);
  };
  const none = Buffer.alloc(0);
  await writeTree(readVolumeTree(files, resolvePath(files.fileSystem, '/'), none), { make, finish() {} }, none, tally);
  const { damaged, failed } = tally.finish();
  return { copies, damaged, failed };
}

async function overwrite(volume, name) {
  const bytes = volume.random.bytes(volume.files.get(name).length);
  const { fileSystem } = volume.running;
  const { ino } = resolvePath(fileSystem, name);
  for (let at = 0; at < bytes.length; at += MIB) await fileSystem.write(ino, at, bytes.subarray(at, at + MIB));
  volume.files.set(name, bytes);
  await volume.sync();
}

followerTest('an export has every file though the writer moves, replaces and deletes', {}, async (volume, second) => {
  for (let index = 3; index < 7; index++) await volume.write(`file-${index}`, 7000);
  await volume.sync();
  await second.drive.catchUp();
  const result = await exported(second, async (name) => {
    if (name === 'file-0') {
      for (const gone of ['file-1', 'file-4', 'file-5']) volume.remove(gone);
      for (const back of ['file-1', 'file-4']) await volume.write(back, 5000);
      await overwrite(volume, 'file-2');
    }
    await moveAll(volume);
    if (name === 'file-3') await checkpoint(volume);
    second.running.volume.parts.cache.drop();
  });
  assert.deepEqual(result, { copies: volume.files, damaged: [], failed: [] });
});

followerTest('no copy is made of parts of two versions', { ...bigUnits, files: 0 }, async (volume, second) => {
  await volume.write('large', MIB + 1000);
  await volume.sync();
  await second.drive.catchUp();
  let changes = 1;
  const change = async () => {
    if (changes-- > 0) await overwrite(volume, 'large').then(second.drive.catchUp);
  };
  assert.deepEqual(await exported(second, change), { copies: volume.files, damaged: [], failed: [] });
  changes = 3;
  const { copies, damaged, failed } = await exported(second, change);
  assert.deepEqual([copies.size, damaged, failed.map(({ path }) => path)], [0, [], ['large']]);
  assert.match(failed[0].reason, /changed it while it was read/);

  changes = 1;
  const cat = second.drive.exportTree({ path: Buffer.from('large'), destination: null }, { output: change });
  await assert.rejects(cat, { code: 'ESTALE' });
  changes = 1;
  const library = new OpenVolume(second.running.volume.parts.files, second.drive);
  const stream = async () => {
    for await (const _ of library.readStream('large')) await change();
  };
  await assert.rejects(stream, { code: 'ESTALE' });
});

followerTest('the library reads what the writer has moved, replaced or added', {}, async (volume, second) => {
  const library = new OpenVolume(second.running.volume.parts.files, second.drive);
  volume.remove('file-1');
  await volume.write('file-1', 50);
  await moveAll(volume);
  for (const name of ['file-1', 'file-0']) assert.deepEqual(await library.readFile(name), volume.files.get(name));
  await volume.write('new', 50);
  await volume.sync();
  await volume.clock.sleep(10_000);
  assert.equal((await library.stat('new')).sizeBytes, 50);
});

followerTest('a scrub finds all well though the writer moves everything at each step', {}, async (volume, second) => {
  const { publisher, verifier } = second.running.volume.parts;
  for (const [part, name] of [
    [publisher, 'look'],
    [verifier, 'verifyAll'],
  ]) {
    const step = part[name].bind(part);
    part[name] = (...parameters) => moveAll(volume).then(() => step(...parameters));
  }
  for (const store of volume.stores) store.lists = true;
  const { health, badUnits, uncheckedUnits, unknownObjects, lost, atRisk, outdated } = await second.drive.scrub({});
  assert.deepEqual(
    [health, badUnits, uncheckedUnits, unknownObjects, lost, atRisk, outdated],
    ['safe', 0, 0, 0, [], [], false],
  );
});

followerTest('a follower that cannot read the newest state calls nothing damaged', {}, async (volume, second) => {
  await moveAll(volume);
  const { stripes } = volume.running.volume.parts.context.keyList;
  const names = [...stripes.ofReplica()].flatMap((stripe) => tokensOf(stripe).map(objectName));
  await volume.running.stop();
  const whole = volume.stores.map(({ objects }) => new Map(objects));
  for (const { objects } of volume.stores) for (const name of names) objects.delete(name);
  const { outdated, badUnits, lost } = await second.drive.scrub({});
  assert.deepEqual([outdated, badUnits, lost], [true, 0, []]);
  const { damaged, failed } = await exported(second, () => undefined);
  assert.deepEqual([damaged, failed.length], [[], 3]);
  for (const [index, store] of volume.stores.entries()) store.objects = whole[index];
  await volume.assertFiles(second.running);
  assert.equal((await second.drive.status()).health, 'safe');
});

followerTest('a follower still finds real damage, also in a stripe that has just moved', {}, async (volume, second) => {
  const { verifier } = second.running.volume.parts;
  const verifyAll = verifier.verifyAll.bind(verifier);
  verifier.verifyAll = async (job) => {
    await moveAll(volume);
    for (const { name } of (await volume.unitsOf('file-0')).slice(0, 2))
      for (const store of volume.stores) store.objects.delete(name);
    return verifyAll(job);
  };
  const { health, lost, badUnits } = await second.drive.scrub({});
  assert.deepEqual([health, lost, badUnits], ['unreadable', ['file-0'], 2]);
  await assert.rejects(volume.read('file-0', second.running), { code: 'EIO' });
});

followerTest('a quick and a sampled scrub follow the writer too', {}, async (volume, second) => {
  const { verifier } = second.running.volume.parts;
  const verifySome = verifier.verifySome.bind(verifier);
  verifier.verifySome = (...parameters) => moveAll(volume).then(() => verifySome(...parameters));
  for (const store of volume.stores) store.lists = true;
  for (const request of [{ quick: true }, { sample: 0.5 }]) {
    await moveAll(volume);
    const { health, badUnits, lost } = await second.drive.scrub(request);
    assert.deepEqual([health, badUnits, lost], ['safe', 0, []]);
  }
});
