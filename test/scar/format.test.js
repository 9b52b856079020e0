import assert from 'node:assert/strict';
import { createHash, createHmac, randomBytes } from 'node:crypto';
import { it } from 'node:test';
import { gcm } from '@noble/ciphers/aes.js';
import { argon2id } from '@noble/hashes/argon2.js';
import { memoryStores, put } from '../support/scar-stores.js';

const bytesOf = (parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const D = (key, label, ...rest) =>
  createHmac('sha256', key)
    .update(bytesOf([`scarfs/1 ${label}\0`, ...rest]))
    .digest();
const sha256 = (...parts) => createHash('sha256').update(bytesOf(parts)).digest();
const open = (key, sealed) => Buffer.from(gcm(key, new Uint8Array(12)).decrypt(sealed));
const link = (seed, index) => D(seed, 'chain', index === 0 ? Buffer.alloc(32) : link(seed, index - 1));
const nameOf = (token) => sha256('scarfs/1 name', token).toString('hex');

it('what put stores can be read from the description in docs/scar.md', async () => {
  const [stores, content] = [memoryStores(3), randomBytes(600_000)];
  await put(stores, content, { k: 2, decoys: 1, kdfCost: undefined });
  const objects = new Map(stores.flatMap((store) => [...store.objects]));

  const salt = D(Buffer.alloc(32), 'scar name', 'taxes').subarray(0, 16);
  const nameKey = argon2id('correct horse', salt, { m: 65_536, t: 3, p: 1, dkLen: 32 });
  const token = D(link(nameKey, 0), 'scar token', [1]);
  assert.equal(nameOf(token), 'a9a1fa4b4263f910a9f6bc3f4313caf41e43a1783380b3103215517535bffb8b');
  const head = objects.get(nameOf(token));
  const record = open(D(nameKey, 'scar head', token, head.subarray(0, 32)), head.subarray(32));
  assert.deepEqual([...record.subarray(0, 8)], [0, 1, 1, 2, 3, 1, 3, 1]);
  assert.equal(record.readBigUInt64BE(16), 600_000n);
  assert.deepEqual(record.subarray(56, 88), sha256(content));

  const bodyKey = record.subarray(24, 56);
  const payloads = [0, 1].flatMap((stripe) => {
    const seed = D(bodyKey, 'scar stripe', [0, 0, 0, 0, 0, 0, 0, stripe]);
    const objectAt = (index) => objects.get(nameOf(D(link(seed, index), 'scar token', [0])));
    assert.equal(objectAt(3).length, 262_144);
    return [0, 1].map((index) => open(D(bodyKey, 'unit', seed, [2, 3, index]), objectAt(index)));
  });
  assert.ok(Buffer.concat(payloads).equals(Buffer.concat([content], 4 * 262_128)));
});
