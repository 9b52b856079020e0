import assert from 'node:assert/strict';
import { STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

const BLOCK_BYTES = 2048;

volumeTest('a file that is overwritten at random never takes three times its room', {}, async (volume) => {
  const ino = await volume.write('file', 160 * STRIPE_BYTES);
  await volume.sync();
  const [bytes, { fileSystem }] = [volume.files.get('file'), volume.running];
  const countUnits = () => volume.sum(({ objects }) => objects.size);
  const [before, blocks] = [countUnits(), Math.floor(bytes.length / BLOCK_BYTES)];
  let most = 0;
  for (let count = 1; count <= 4 * blocks; count++) {
    const [block, at] = [volume.random.bytes(BLOCK_BYTES), BLOCK_BYTES * volume.random.below(blocks)];
    await fileSystem.write(ino, at, block);
    block.copy(bytes, at);
    if (count % 50 === 0) await fileSystem.fsync(ino);
    most = Math.max(most, countUnits());
  }
  assert.ok(most < 3 * before, `${most} units, and ${before} before`);
  await volume.assertFiles();
});

const small = { create: (stores) => void stores.map((store) => Object.assign(store, { capacityBytes: 300 * 4096 })) };

volumeTest('a full pool whose stripes are two thirds alive gets the rest back', small, async (volume) => {
  await volume.fill('file', 10 * STRIPE_BYTES);
  await volume.drive.sync();
  const { fileSystem } = volume.running;
  const third = STRIPE_BYTES / 3;
  for (const [name, bytes] of [...volume.files].slice(0, 12)) {
    const { ino } = fileSystem.lookup(1, Buffer.from(name));
    for (let at = 0; at < bytes.length; at += STRIPE_BYTES) {
      fileSystem.fallocate(ino, at, third, 'zero', true);
      bytes.fill(0, at, at + third);
    }
  }
  await volume.sync();
  await volume.write('more', 5 * STRIPE_BYTES);
  await volume.sync();
  await volume.assertFiles();
});
