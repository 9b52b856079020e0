import { combine, split } from 'shamir-secret-sharing';
import { KEY_BYTES } from './codec.js';

export const SHARE_BYTES = KEY_BYTES + 1;
const SHARE_COUNT = 255;

/** All 255 Shamir shares in a row, so that a store added later needs no new split. */
export async function splitKey(key: Buffer, threshold: number): Promise<Buffer> {
  if (threshold > 1) return Buffer.concat(await split(new Uint8Array(key), SHARE_COUNT, threshold));
  return Buffer.concat(Array.from({ length: SHARE_COUNT }, (_, index) => Buffer.concat([key, Buffer.of(index + 1)])));
}

export function shareFor(shares: Buffer, holderId: number): Buffer {
  const start = (holderId % SHARE_COUNT) * SHARE_BYTES;
  return shares.subarray(start, start + SHARE_BYTES);
}

/** The keys that these shares may stand for: several only if some share is false, and none if they are too few. */
export async function keysFrom(shares: readonly Buffer[], threshold: number): Promise<Buffer[]> {
  const distinct = [...new Map(shares.map((share) => [share.toString('hex'), share])).values()];
  const windows = distinct.map((_, first) => [...distinct.slice(first), ...distinct.slice(0, first)]);
  const keys = await Promise.all(windows.map((window) => joinKey(window, threshold)));
  return [...new Map(keys.flatMap((key) => (key ? [[key.toString('hex'), key] as const] : []))).values()];
}

/** Null if fewer than `threshold` of the shares differ. */
export async function joinKey(shares: readonly Buffer[], threshold: number): Promise<Buffer | null> {
  // A share at 0 would be the key by itself, whatever the others say.
  const proper = shares.filter((share) => share[KEY_BYTES] !== 0);
  const distinct = [...new Map(proper.map((share) => [share[KEY_BYTES], share])).values()].slice(0, threshold);
  if (distinct.length < threshold) return null;
  if (threshold === 1) return distinct[0]?.subarray(0, KEY_BYTES) ?? null;
  return Buffer.from(await combine(distinct.map((share) => new Uint8Array(share))));
}
