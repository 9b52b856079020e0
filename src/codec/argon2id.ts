/** Argon2id with one lane. Every command that opens a volume waits for it, and libsodium is several times as fast as JavaScript. */
import { createRequire } from 'node:module';
import { argon2idAsync } from '@noble/hashes/argon2.js';

const KEY_BYTES = 32;
/** Below this many KiB times passes, loading libsodium takes longer than it saves. */
const NATIVE_WORK = 8192;

interface Sodium {
  readonly crypto_pwhash_ALG_ARGON2ID13: number;
  readonly crypto_pwhash_SALTBYTES: number;
  crypto_pwhash_async(
    ...call: [key: Buffer, passphrase: Buffer, salt: Buffer, passes: number, memoryBytes: number, algorithm: number]
  ): Promise<void>;
}

function loadSodium(): Sodium | null {
  try {
    return createRequire(import.meta.url)('sodium-native') as Sodium;
  } catch {
    // It comes ready built, but not for every machine.
    return null;
  }
}

export async function argon2id(passphrase: Buffer, salt: Buffer, memoryKiB: number, passes: number): Promise<Buffer> {
  const sodium = memoryKiB * passes >= NATIVE_WORK ? loadSodium() : null;
  if (sodium?.crypto_pwhash_SALTBYTES === salt.length) {
    const key = Buffer.alloc(KEY_BYTES);
    const algorithm = sodium.crypto_pwhash_ALG_ARGON2ID13;
    await sodium.crypto_pwhash_async(key, passphrase, salt, passes, memoryKiB * 1024, algorithm);
    return key;
  }
  return Buffer.from(await argon2idAsync(passphrase, salt, { m: memoryKiB, t: passes, p: 1, dkLen: KEY_BYTES }));
}
