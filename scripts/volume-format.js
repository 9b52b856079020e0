// The primitives of docs/format.md, written from that page alone. It must import nothing of scarfs,
// or read-volume.js no longer shows that the page is enough.
import { createPrivateKey, createPublicKey, diffieHellman } from 'node:crypto';
import { ctr, gcm } from '@noble/ciphers/aes.js';
import { argon2id } from '@noble/hashes/argon2.js';
import { hmac } from '@noble/hashes/hmac.js';
import { sha256 } from '@noble/hashes/sha2.js';
import { decompress } from 'fzstd';

export const TAG_BYTES = 16;
const X25519_PRIVATE_DER = Buffer.from('302e020100300506032b656e04220420', 'hex');
const X25519_PUBLIC_DER = Buffer.from('302a300506032b656e032100', 'hex');

const concat = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
export const hex = (bytes) => Buffer.from(bytes).toString('hex');
export const u64 = (number) => Buffer.from(number.toString(16).padStart(16, '0'), 'hex');
export const derive = (key, label, data = []) => hmac(sha256, key, concat(`scarfs/1 ${label}\0`, data));
export const nameOf = (token) => hex(sha256(concat('scarfs/1 name', token)));

export function checkVersion(version, subject) {
  if (version !== 1 && version !== 2)
    throw new Error(`${subject} has format ${version}, and this reader knows 1 and 2. Use a newer one.`);
}

/** Returns the value at `cursor.at`, and moves the cursor past it. */
export function readValue(bytes, cursor = { at: 0 }) {
  const take = (count) => {
    if (cursor.at + count > bytes.length) throw new Error('A stored value is cut short.');
    cursor.at += count;
    return Buffer.from(bytes.subarray(cursor.at - count, cursor.at));
  };
  const [type] = take(1);
  if (type === 0) return null;
  if (type > 5) throw new Error(`A stored value has the unknown type ${type}.`);
  let number = 0;
  for (let scale = 1, byte = 128; byte >= 128; scale *= 128) {
    [byte] = take(1);
    number += (byte % 128) * scale;
  }
  if (type <= 2) return type === 1 ? number : -number;
  if (type <= 4) return type === 3 ? take(number) : take(number).toString();
  return Array.from({ length: number }, () => readValue(bytes, cursor));
}

/** Null if this is no label, or a damaged one. */
export function parseLabel(bytes, subject) {
  if (bytes.length < 8 || bytes.toString('latin1', 0, 6) !== 'scarfs') return null;
  checkVersion(bytes.readUInt16BE(6), subject);
  if (hex(sha256(bytes.subarray(0, 52)).subarray(0, 4)) !== hex(bytes.subarray(52))) return null;
  const [memoryKiB, passes, unitBytes] = [40, 44, 48].map((offset) => bytes.readUInt32BE(offset));
  if (memoryKiB < 8 || memoryKiB > 2 ** 20 || passes < 1 || passes > 16) return null;
  if (unitBytes < 4096 || unitBytes > 2 ** 22 || unitBytes % 1024 !== 0) return null;
  return { id: bytes.subarray(8, 24), salt: bytes.subarray(24, 40), memoryKiB, passes, unitBytes };
}

/** `text` is a recovery key if it has that form and checksum, and otherwise a passphrase. */
export function secretKeyOf(text, { salt, memoryKiB, passes }) {
  const [, digits, checksum] = /^scarfs1([0-9a-f]{64})(.{6})$/.exec(text.toLowerCase().replace(/[-\s]/g, '')) ?? [];
  if (digits && hex(sha256(Buffer.from(digits, 'hex'))).startsWith(checksum)) return Buffer.from(digits, 'hex');
  return argon2id(Buffer.from(text.normalize('NFC')), salt, { m: memoryKiB, t: passes, p: 1, dkLen: 32 });
}

/** Null if the tag is wrong. */
function decrypt(key, nonce, sealed) {
  try {
    return gcm(key, nonce).decrypt(sealed);
  } catch {
    return null;
  }
}

const openBox = (key, box) => decrypt(key, box.subarray(0, 12), box.subarray(12));

export function openBoxFor(unwrapKey, box) {
  const privateKey = createPrivateKey({ key: concat(X25519_PRIVATE_DER, unwrapKey), format: 'der', type: 'pkcs8' });
  const own = createPublicKey(privateKey).export({ format: 'der', type: 'spki' }).subarray(-32);
  const fresh = box.subarray(0, 32);
  const publicKey = createPublicKey({ key: concat(X25519_PUBLIC_DER, fresh), format: 'der', type: 'spki' });
  return openBox(derive(diffieHellman({ privateKey, publicKey }), 'box', concat(fresh, own)), box.subarray(32));
}

export function pinOf(trailKey, level, number, storeId) {
  const place = concat([level], u64(number), storeId);
  const open = (sealed) => openBox(derive(trailKey, 'pin seal', place), sealed);
  return { token: derive(trailKey, 'pin token', place), open };
}

export function tokensOf({ L, iv, n }) {
  const seed = derive(L, 'iv').map((byte, at) => byte ^ iv[at]);
  const tokens = [];
  while (tokens.length < n) tokens.push(derive(seed, 'chain', tokens.at(-1) ?? new Uint8Array(32)));
  return tokens;
}

export function openUnit({ L, iv, k, n }, index, unit) {
  return decrypt(derive(L, 'unit', concat(iv, [k, n, index])), new Uint8Array(12), unit);
}

export function unmask(pieceKey, skipBytes, bytes) {
  const counter = concat(u64(0), u64(Math.floor(skipBytes / 16)));
  const leadBytes = skipBytes % 16;
  return ctr(pieceKey, counter)
    .decrypt(concat(new Uint8Array(leadBytes), bytes))
    .subarray(leadBytes);
}

export function openFrame(frame, sizeBytes) {
  const bytes = Buffer.from(decompress(frame));
  if (bytes.length !== sizeBytes) throw new Error('A frame has another size than its row says.');
  return bytes;
}

/** GF(2^8), in which adding is XOR. */
function field(polynomial) {
  const times = (a, b) => (b === 0 ? 0 : (b & 1 ? a : 0) ^ times(a & 128 ? (a << 1) ^ polynomial : a << 1, b >> 1));
  const products = [];
  const multiplesOf = (a) => (products[a] ??= Uint8Array.from({ length: 256 }, (_, b) => times(a, b)));
  return { multiplesOf, over: (a, b) => multiplesOf(b).indexOf(a) };
}

const PARITY = field(0x11d);
const SHARES = field(0x11b);

/** Returns the stripe's bytes from any k of its payloads, given as `{index, payload}`. */
export function decodeStripe(k, found) {
  // A row is the k factors that made a payload, and then the payload. Elimination leaves the data.
  const rows = found.map(({ index, payload }) => {
    const factorOf = (_, j) => (index < k ? Number(index === j) : PARITY.over(1, index ^ j));
    return concat(Array.from({ length: k }, factorOf), payload);
  });
  for (let j = 0; j < k; j++) {
    const pivotAt = rows.findIndex((row, at) => at >= j && row[j] !== 0);
    [rows[j], rows[pivotAt]] = [rows[pivotAt], rows[j]];
    const scaled = PARITY.multiplesOf(PARITY.over(1, rows[j][j]));
    rows[j] = rows[j].map((byte) => scaled[byte]);
    for (const row of rows.filter((other, at) => at !== j && other[j] !== 0)) {
      const multiples = PARITY.multiplesOf(row[j]);
      for (let at = 0; at < row.length; at++) row[at] ^= multiples[rows[j][at]];
    }
  }
  return Buffer.concat(rows.map((row) => row.subarray(k)));
}

/** Lagrange interpolation at 0. The shares must differ in their last byte. */
export function combineShares(shares) {
  const key = new Uint8Array(32);
  for (const share of shares) {
    let weight = 1;
    for (const other of shares) {
      if (other !== share) weight = SHARES.multiplesOf(weight)[SHARES.over(other[32], other[32] ^ share[32])];
    }
    for (let at = 0; at < 32; at++) key[at] ^= SHARES.multiplesOf(weight)[share[at]];
  }
  return key;
}
