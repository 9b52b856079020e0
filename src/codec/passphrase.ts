import { argon2idAsync } from '@noble/hashes/argon2.js';
import { ScarfsError } from '../errors.js';

export interface KdfCost {
  readonly memoryKiB: number;
  readonly passes: number;
}

export const DEFAULT_KDF_COST: KdfCost = { memoryKiB: 65_536, passes: 3 };
export const SALT_BYTES = 16;

const MIN_MEMORY_KIB = 8;
const MAX_MEMORY_KIB = 1_048_576;
const MAX_PASSES = 16;

/** A label comes from an untrusted store, and must not be able to exhaust this machine. */
export function isAllowedCost({ memoryKiB, passes }: KdfCost): boolean {
  const inRange = (value: number, low: number, high: number): boolean =>
    Number.isInteger(value) && value >= low && value <= high;
  return inRange(memoryKiB, MIN_MEMORY_KIB, MAX_MEMORY_KIB) && inRange(passes, 1, MAX_PASSES);
}

/** Argon2id with one lane, over the UTF-8 of the passphrase in normal form C. */
export async function stretch(passphrase: string, salt: Buffer, cost: KdfCost): Promise<Buffer> {
  if (passphrase === '') throw new ScarfsError('usage', 'The passphrase is empty. Give one that is not.');
  if (!isAllowedCost(cost)) {
    throw new ScarfsError('usage', `The KDF takes 8 KiB to 1 GiB of memory and 1 to ${MAX_PASSES} passes.`);
  }
  const bytes = Buffer.from(passphrase.normalize('NFC'));
  return Buffer.from(await argon2idAsync(bytes, salt, { m: cost.memoryKiB, t: cost.passes, p: 1, dkLen: 32 }));
}
