import assert from 'node:assert/strict';
import { test } from 'node:test';
import { argon2id } from '@noble/hashes/argon2.js';
import { stretch } from '../../dist/src/codec/passphrase.js';

test('a passphrase gives the key that it always gave, at costs on both sides of where libsodium takes over', async () => {
  const salt = Buffer.from('sixteen bytes...');
  // Argon2 rounds the memory down to a multiple of four blocks, but hashes the number as it was given.
  for (const [memoryKiB, passes] of [
    [8, 1],
    [8191, 1],
    [8192, 1],
    [8195, 1],
    [513, 16],
    [4099, 3],
  ]) {
    const expected = argon2id(Buffer.from('caf\u00e9\0x'), salt, { m: memoryKiB, t: passes, p: 1, dkLen: 32 });
    assert.deepEqual(await stretch('cafe\u0301\0x', salt, { memoryKiB, passes }), Buffer.from(expected));
  }
});
