/** Sealing of records that are not stripes: AES-256-GCM with the nonce first and the tag last. */
import { createDecipheriv, createPrivateKey, createPublicKey, diffieHellman, type KeyObject } from 'node:crypto';
import { KEY_BYTES, NONCE_BYTES, TAG_BYTES } from './codec.js';
import { boxKey } from './keys.js';
import { codec } from './select.js';

export { NONCE_BYTES };
export const BOX_OVERHEAD_BYTES = NONCE_BYTES + TAG_BYTES;

const NOTHING = Buffer.alloc(0);

/** The nonce must be new for this key. */
export function seal(key: Buffer, nonce: Buffer, plain: Buffer): Buffer {
  const box = Buffer.allocUnsafe(BOX_OVERHEAD_BYTES + plain.length);
  box.set(nonce);
  codec.seal(key, NOTHING, plain, box);
  return box;
}

/** Null unless the box is authentic. */
export function unseal(key: Buffer, box: Buffer): Buffer | null {
  if (box.length < BOX_OVERHEAD_BYTES) return null;
  const decipher = createDecipheriv('aes-256-gcm', key, box.subarray(0, NONCE_BYTES));
  decipher.setAuthTag(box.subarray(-TAG_BYTES));
  const plain = decipher.update(box.subarray(NONCE_BYTES, -TAG_BYTES));
  try {
    decipher.final();
    return plain;
  } catch {
    return null;
  }
}

/** The DER that stands before a raw X25519 key (RFC 8410). */
const PRIVATE_PREFIX = Buffer.from('302e020100300506032b656e04220420', 'hex');
const PUBLIC_PREFIX = Buffer.from('302a300506032b656e032100', 'hex');

function privateObject(privateKey: Buffer): KeyObject {
  return createPrivateKey({ key: Buffer.concat([PRIVATE_PREFIX, privateKey]), format: 'der', type: 'pkcs8' });
}

function publicHalf(privateKey: KeyObject): Buffer {
  return createPublicKey(privateKey).export({ format: 'der', type: 'spki' }).subarray(-KEY_BYTES);
}

export function publicKeyOf(privateKey: Buffer): Buffer {
  return publicHalf(privateObject(privateKey));
}

function agree(privateKey: KeyObject, otherPublicKey: Buffer): Buffer {
  const key = Buffer.concat([PUBLIC_PREFIX, otherPublicKey]);
  const publicKey = createPublicKey({ key, format: 'der', type: 'spki' });
  return diffieHellman({ privateKey, publicKey });
}

/**
 * Seals for the holder of an X25519 key, as age does. The volume can so wrap a new master key for a
 * passphrase without keeping anything that would unwrap it.
 */
export function sealFor(publicKey: Buffer, ephemeralKey: Buffer, plain: Buffer): Buffer {
  const ephemeral = privateObject(ephemeralKey);
  const ephemeralPublic = publicHalf(ephemeral);
  const key = boxKey(agree(ephemeral, publicKey), ephemeralPublic, publicKey);
  return Buffer.concat([ephemeralPublic, seal(key, Buffer.alloc(NONCE_BYTES), plain)]);
}

export function unsealWith(privateKey: Buffer, box: Buffer): Buffer | null {
  const ephemeralPublic = box.subarray(0, KEY_BYTES);
  try {
    const own = privateObject(privateKey);
    const key = boxKey(agree(own, ephemeralPublic), ephemeralPublic, publicHalf(own));
    return unseal(key, box.subarray(KEY_BYTES));
  } catch {
    return null;
  }
}

/** What the start of a box would say if it were authentic. Only for naming what a damaged box held. */
export function peek(key: Buffer, box: Buffer): Buffer {
  if (box.length <= NONCE_BYTES) return Buffer.alloc(0);
  return createDecipheriv('aes-256-gcm', key, box.subarray(0, NONCE_BYTES)).update(box.subarray(NONCE_BYTES));
}
