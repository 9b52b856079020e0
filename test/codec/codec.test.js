import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { ctr, gcm } from '@noble/ciphers/aes.js';
import { hmac } from '@noble/hashes/hmac.js';
import { sha256 } from '@noble/hashes/sha2.js';
import fc from 'fast-check';
import { capacityBytes, payloadBytes } from '../../dist/src/codec/codec.js';
import { plainCodec } from '../../dist/src/codec/plain.js';
import { codec as chosen, codecs } from '../../dist/src/codec/select.js';

const natives = codecs.filter((codec) => codec !== plainCodec);
const range = (count) => Array.from({ length: count }, (_, index) => index);
const noise = (seed, sizeBytes) => createHash('shake128', { outputLength: sizeBytes }).update(`${seed}`).digest();
const KEYS = range(64).map((index) => noise(`key ${index}`, 32));

/** Dirty, unaligned buffers with a margin between them, so that a stray write shows. */
function fenced(count, sizeBytes) {
  const all = Buffer.alloc(count * (sizeBytes + 1) + 1, 0xa5);
  const buffers = range(count).map((index) => all.subarray(1 + index * (sizeBytes + 1)).subarray(0, sizeBytes));
  const isIntact = () => range(count + 1).every((index) => all[index * (sizeBytes + 1)] === 0xa5);
  return { buffers, isIntact };
}

async function encode(codec, geometry, plain) {
  const { buffers, isIntact } = fenced(geometry.n, geometry.unitSizeBytes);
  await codec.encode(geometry, plain, KEYS.slice(0, geometry.n), buffers);
  assert.ok(isIntact());
  return buffers;
}

async function payloadsOf(codec, geometry, plain) {
  const units = await encode(codec, geometry, plain);
  const opened = await Promise.all(units.map((unit, index) => codec.open(unit, KEYS[index])));
  assert.ok(opened.every((authentic) => authentic === true));
  return units.map((unit) => unit.subarray(0, payloadBytes(unit.length)));
}

async function assertRebuilds(codec, geometry, payloads, knownIndexes) {
  const missing = range(geometry.k).filter((index) => !knownIndexes.includes(index));
  const { buffers, isIntact } = fenced(missing.length, payloadBytes(geometry.unitSizeBytes));
  const known = knownIndexes.map((unitIndex) => ({ unitIndex, bytes: payloads[unitIndex] }));
  const wanted = missing.reverse().map((unitIndex, at) => ({ unitIndex, bytes: buffers[at] }));
  await codec.rebuild(geometry, known, wanted);
  for (const { unitIndex, bytes } of wanted) assert.ok(bytes.equals(payloads[unitIndex]), codec.name);
  assert.ok(isIntact());
}

test('the addon is built, and its fastest kernel is the default', () => {
  assert.equal(natives.at(-1)?.name, 'scalar');
  assert.equal(chosen, natives[0]);
});

test('every kernel encodes as the plain codec does, and rebuilds from any k', async () => {
  const stripes = fc.integer({ min: 1, max: 64 }).chain((n) =>
    fc.record({
      n: fc.constant(n),
      known: fc.shuffledSubarray(range(n), { minLength: 1 }),
      unitSizeBytes: fc.oneof(fc.integer({ min: 17, max: 300 }), fc.constantFrom(4096, 7168)),
      fullness: fc.oneof(fc.constantFrom(0, 1), fc.double({ min: 0, max: 1, noNaN: true })),
    }),
  );
  const agrees = async ({ n, known, unitSizeBytes, fullness }) => {
    const geometry = { k: known.length, n, unitSizeBytes };
    const plain = noise(n, Math.floor(capacityBytes(geometry) * fullness) + 1).subarray(1);
    const before = Buffer.from(plain);
    const expected = Buffer.concat(await encode(plainCodec, geometry, plain));
    const payloads = await payloadsOf(chosen, geometry, plain);
    for (const codec of natives) {
      assert.ok(expected.equals(Buffer.concat(await encode(codec, geometry, plain))), codec.name);
    }
    for (const codec of codecs) await assertRebuilds(codec, geometry, payloads, known);
    assert.ok(plain.equals(before));
  };
  await fc.assert(fc.asyncProperty(stripes, agrees), { seed: 1, numRuns: 40 });
});

test('every k-of-n up to 64 survives the loss of its first n - k units', async () => {
  for (let k = 1; k <= 64; k++) {
    const plain = noise(k, k * 8);
    const widest = await payloadsOf(chosen, { k, n: 64, unitSizeBytes: 24 }, plain);
    for (let n = k; n <= 64; n++) {
      await assertRebuilds(chosen, { k, n, unitSizeBytes: 24 }, widest, range(n).slice(n - k));
    }
  }
});

test("parity is identical to ISA-L's", async (t) => {
  const folder = mkdtempSync(join(tmpdir(), 'scarfs-isal-'));
  t.after(() => rmSync(folder, { recursive: true }));
  const program = join(folder, 'isal-parity');
  execFileSync('cc', [fileURLToPath(new URL('isal-parity.c', import.meta.url)), '-o', program, '-lisal']);
  const shapes = ['3 5 262144', '8 11 65536', '1 64 4096', '63 64 4096', '32 64 4096', '10 17 5120'];
  for (const [k, n, unitSizeBytes] of shapes.map((shape) => shape.split(' ').map(Number))) {
    const geometry = { k, n, unitSizeBytes };
    const input = noise(k, capacityBytes(geometry));
    const parity = execFileSync(program, [k, n, payloadBytes(unitSizeBytes)].map(String), { input });
    for (const codec of codecs) {
      const ours = Buffer.concat(await payloadsOf(codec, geometry, input));
      assert.ok(ours.equals(Buffer.concat([input, parity])), `${codec.name} at ${k}-of-${n}`);
    }
  }
});

for (const codec of [chosen, plainCodec]) {
  describe(`the ${codec.name} codec`, () => {
    const geometry = { k: 3, n: 5, unitSizeBytes: 65_536 };
    const plain = noise('stripe', 110_001);

    test('seals zero-padded payloads with AES-256-GCM, as noble does', async () => {
      const units = await encode(codec, geometry, plain);
      const opened = units.map((unit, index) => gcm(KEYS[index], Buffer.alloc(12)).decrypt(unit));
      assert.ok(Buffer.concat(opened.slice(0, 3)).equals(Buffer.concat([plain], capacityBytes(geometry))));
    });

    test('opens no flipped, truncated or swapped unit', async () => {
      const [unit, other] = await encode(codec, geometry, plain);
      const flipped = [0, 40_000, 65_519, 65_520, 65_535].map((at) => unit.map((byte, i) => byte ^ (i === at)));
      const truncated = [0, 15, 16, 17, 65_520, 65_535].map((sizeBytes) => unit.subarray(0, sizeBytes));
      for (const bad of [...flipped, ...truncated, other, Buffer.alloc(65_536)]) {
        assert.equal(await codec.open(Buffer.from(bad), KEYS[0]), false);
      }
      assert.equal(await codec.open(unit, KEYS[0]), true);
    });

    test('gives the HMAC-SHA-256 of noble, whatever key came before', () => {
      for (const keyBytes of [32, 0, 64, 65, 0]) {
        for (const sizeBytes of [0, 1, 55, 56, 5000]) {
          const [key, message] = [plain.subarray(100, 100 + keyBytes), plain.subarray(0, sizeBytes)];
          assert.deepEqual(codec.mac(key, message), Buffer.from(hmac(sha256, key, message)));
        }
      }
    });

    test('masks with AES-256-CTR from any offset, as noble does', () => {
      for (const skipBytes of [0, 1, 15, 16, 4099, 2 ** 36 - 7, 2 ** 53 - 1]) {
        for (const sizeBytes of [0, 1, 16, 33, 5000]) {
          const source = plain.subarray(0, sizeBytes);
          const counter = Buffer.alloc(16);
          counter.writeBigUInt64BE(BigInt(skipBytes) / 16n, 8);
          const padded = Buffer.concat([Buffer.alloc(skipBytes % 16), source]);
          const expected = Buffer.from(ctr(KEYS[sizeBytes % 64], counter).encrypt(padded)).subarray(skipBytes % 16);
          const target = Buffer.alloc(sizeBytes);
          codec.mask(KEYS[sizeBytes % 64], skipBytes, source, target);
          assert.deepEqual(target, expected);
          codec.mask(KEYS[sizeBytes % 64], skipBytes, target, target);
          assert.deepEqual(target, source);
        }
      }
    });

    test('seals a box from two parts, as noble does from one', () => {
      for (const [headBytes, bodyBytes] of [
        [0, 0],
        [0, 33],
        [7, 0],
        [7, 5000],
        [16, 16],
      ]) {
        const [message, nonce] = [plain.subarray(0, headBytes + bodyBytes), plain.subarray(40, 52)];
        const box = Buffer.concat([nonce], 12 + message.length + 16);
        const parts = [message.subarray(0, headBytes), message.subarray(headBytes)];
        codec.seal(KEYS[headBytes], ...parts, box);
        assert.deepEqual(box, Buffer.concat([nonce, gcm(KEYS[headBytes], nonce).encrypt(message)]));
        assert.throws(() => codec.seal(KEYS[0], ...parts, box.subarray(1)), RangeError);
      }
    });

    test('refuses arguments that do not fit', async () => {
      const small = { k: 2, n: 3, unitSizeBytes: 64 };
      const units = (count, sizeBytes = 64) => fenced(count, sizeBytes).buffers;
      const payloads = (indexes, size = 48) => indexes.map((unitIndex) => ({ unitIndex, bytes: Buffer.alloc(size) }));
      const [keys, none] = [KEYS.slice(0, 3), Buffer.alloc(0)];
      const calls = [
        () => codec.encode({ ...small, k: 0 }, none, keys, units(3)),
        () => codec.encode({ ...small, k: 4 }, none, keys, units(3)),
        () => codec.encode({ ...small, n: 65 }, none, [...KEYS, KEYS[0]], units(65)),
        () => codec.encode(small, Buffer.alloc(97), keys, units(3)),
        () => codec.encode(small, none, keys.slice(1), units(3)),
        () => codec.encode(small, none, units(3, 31), units(3)),
        () => codec.encode(small, none, keys, units(2)),
        () => codec.encode(small, none, keys, units(3, 63)),
        () => codec.open(Buffer.alloc(64), none),
        () => codec.rebuild(small, payloads([2]), payloads([0])),
        () => codec.rebuild(small, payloads([2, 2]), payloads([0])),
        () => codec.rebuild(small, payloads([1, 3]), payloads([0])),
        () => codec.rebuild(small, payloads([0, 1]), payloads([2])),
        () => codec.rebuild(small, payloads([1, 2], 47), payloads([0])),
        () => codec.rebuild(small, payloads([1, 2]), payloads([0], 47)),
      ];
      for (const call of calls) await assert.rejects(call, RangeError, String(call));
      for (const skipBytes of [-1, 0.5, Number.NaN, 2 ** 53]) {
        assert.throws(() => codec.mask(KEYS[0], skipBytes, none, none), RangeError);
      }
      assert.throws(() => codec.mask(KEYS[0], 0, Buffer.alloc(2), Buffer.alloc(1)), RangeError);
      assert.throws(() => codec.mask(none, 0, none, none), RangeError);
    });
  });
}

test('the addon trusts nothing from JavaScript', async () => {
  const addon = createRequire(import.meta.url)('../../build/Release/codec.node');
  const [a, b, c] = fenced(3, 64).buffers;
  const good = {
    encode: [0, 1, 64, Buffer.of(1), Buffer.alloc(8), KEYS.slice(0, 2), [a, b]],
    rebuild: [0, 1, 64, Buffer.of(1), [a], [b]],
    open: [c, KEYS[0]],
    mask: [KEYS[0], 0, a, b],
    mac: [KEYS[0], a, b.subarray(32)],
  };
  const wrong = [undefined, null, 'text', {}, [], [null, 1], -1, 1e300, Number.NaN, new Uint16Array(32)];
  for (const [name, values] of Object.entries(good)) {
    await addon[name](...values);
    for (const at of values.keys()) {
      for (const value of wrong) assert.throws(() => addon[name](...values.with(at, value)), /TypeError|RangeError/);
    }
  }
  assert.throws(() => addon.encode(...good.encode.with(0, addon.kernels.length)), /out of bounds/);
  assert.throws(() => addon.encode(...good.encode.with(3, Buffer.alloc(64))), /at most 64/);
  assert.throws(() => addon.encode(...good.encode.with(6, [a, a])), /overlap/);
  assert.throws(() => addon.encode(...good.encode.with(4, a.subarray(60))), /overlap/);
  assert.throws(() => addon.rebuild(...good.rebuild.with(5, [a])), /overlap/);
  assert.throws(() => addon.mask(KEYS[0], 0, a.subarray(1), a.subarray(0, -1)), /overlap/);
});
