import assert from 'node:assert/strict';
import { test } from 'node:test';
import { openFrame } from '../../dist/src/codec/chunking/frames.js';
import { plainTools } from '../../dist/src/codec/chunking/plain.js';
import { chunkTools } from '../../dist/src/codec/chunking/select.js';
import { textOf } from '../support/contents.js';
import { SeededRandom } from '../support/seeded-random.js';

const random = new SeededRandom('tools');

test('the addon finds the borders and the names that the plain code does', async () => {
  assert.notEqual(chunkTools.findBorder, plainTools.findBorder);
  const [gear, key] = [random.bytes(2048), random.bytes(32)];
  const sources = Array.from({ length: 60 }, () => random.bytes(random.below(3000)));
  const borders = sources.map((bytes) => {
    const [from, bits] = [random.below(bytes.length), 1 + random.below(11)];
    assert.equal(chunkTools.findBorder(gear, bytes, from, bits), plainTools.findBorder(gear, bytes, from, bits));
    return chunkTools.findBorder(gear, bytes, from, bits);
  });
  assert.ok(borders.includes(0) && borders.some((border) => border > 0));
  assert.deepEqual(await chunkTools.macAll(key, sources), await plainTools.macAll(key, sources));
});

test('both decoders open frames of every level and size, and noise is left as it is', async () => {
  for (const level of [3, 9, 19]) {
    const sources = [100, 255, 256, 4000, 65_792, 131_072].flatMap((size) => [
      textOf(random, size),
      Buffer.alloc(size, 7),
    ]);
    for (const [index, frame] of (await chunkTools.compressAll(level, sources)).entries()) {
      const [source, into] = [sources[index], Buffer.alloc(sources[index].length)];
      assert.deepEqual(frame, chunkTools.compress(level, source));
      assert.deepEqual(openFrame(frame, source.length), source);
      assert.ok(plainTools.decompress(frame, into) && into.equals(source));
    }
  }
  assert.deepEqual(await chunkTools.compressAll(3, [random.bytes(500), random.bytes(100_000)]), [null, null]);
});

test('a frame that is not of the size expected reaches no decoder', (t) => {
  const [frame, bomb] = [1000, 50_000_000].map((size) => chunkTools.compress(3, Buffer.alloc(size)));
  const lying = Buffer.concat([frame.subarray(0, 7), bomb.subarray(10)]);
  const decompress = t.mock.method(chunkTools, 'decompress');
  for (const [bytes, size] of [
    [bomb, 50_000_000],
    [bomb, 1000],
    [lying, 1000],
    [frame, 999],
    [Buffer.concat([frame, bomb]), 1000],
    [frame.subarray(0, -1), 1000],
    [Buffer.alloc(0), 0],
  ])
    assert.throws(() => openFrame(bytes, size), { kind: 'unreadable' });
  assert.equal(decompress.mock.callCount(), 0);
});
