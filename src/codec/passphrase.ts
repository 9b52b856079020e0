import { ScarfsError } from '../errors.js';
import { argon2id } from './argon2id.js';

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

/** What one guess costs, in no unit. */
export function workOf({ memoryKiB, passes }: KdfCost): number {
  return memoryKiB * passes;
}

export function describeCost({ memoryKiB, passes }: KdfCost): string {
  const memory = memoryKiB % 1024 === 0 ? `${memoryKiB / 1024} MiB` : `${memoryKiB} KiB`;
  return `${memory} and ${passes} ${passes === 1 ? 'pass' : 'passes'}`;
}

/** Null unless a cost that `subject` gave, and that anybody could have lowered, is below the default. */
export function weakCostWarning(cost: KdfCost, subject: string): string | null {
  if (workOf(cost) >= workOf(DEFAULT_KDF_COST)) return null;
  return (
    `${subject} a KDF cost of ${describeCost(cost)}, less than the default of ${describeCost(DEFAULT_KDF_COST)}. ` +
    'If you did not choose that, somebody is making your passphrase cheap to guess: change it.'
  );
}

/** Argon2id with one lane, over the UTF-8 of the passphrase in normal form C. */
export async function stretch(passphrase: string, salt: Buffer, cost: KdfCost): Promise<Buffer> {
  if (passphrase === '') throw new ScarfsError('usage', 'The passphrase is empty. Give one that is not.');
  if (!isAllowedCost(cost)) {
    throw new ScarfsError('usage', `The KDF takes 8 KiB to 1 GiB of memory and 1 to ${MAX_PASSES} passes.`);
  }
  return argon2id(Buffer.from(passphrase.normalize('NFC')), salt, cost.memoryKiB, cost.passes);
}
