/** The recovery key as people write it down: 256 bits and a check, in groups of hex digits. */
import { createHash } from 'node:crypto';
import { ScarfsError } from '../errors.js';
import { KEY_BYTES } from './codec.js';

const PREFIX = 'SCARFS1';
const CHECK_BYTES = 3;

function check(key: Buffer): Buffer {
  return createHash('sha256').update(key).digest().subarray(0, CHECK_BYTES);
}

function digitsOf(text: string): string | null {
  const plain = text
    .toUpperCase()
    .replace(/[\s\p{Pd}]/gu, '')
    .replace(/^RECOVERYKEY:/, '');
  return plain.startsWith(PREFIX) ? plain.slice(PREFIX.length).replace(/O/g, '0').replace(/[IL]/g, '1') : null;
}

export function formatRecoveryKey(key: Buffer): string {
  const digits = Buffer.concat([key, check(key)])
    .toString('hex')
    .toUpperCase();
  return [PREFIX, ...(digits.match(/.{7}/g) ?? [])].join('-');
}

/** Null unless `text` is a recovery key whose check holds. Case, spaces, dashes and the caption of `init` do not matter. */
export function recoveryKeyIn(text: string): Buffer | null {
  const digits = digitsOf(text);
  if (digits?.length !== 2 * (KEY_BYTES + CHECK_BYTES)) return null;
  const bytes = Buffer.from(digits, 'hex');
  const key = bytes.subarray(0, KEY_BYTES);
  return check(key).equals(bytes.subarray(KEY_BYTES)) ? key : null;
}

/** Whether `text` is meant as a recovery key, right or wrong. */
export function resemblesRecoveryKey(text: string): boolean {
  return /[0-9A-F]{7}/.test(digitsOf(text) ?? '');
}

export function parseRecoveryKey(text: string): Buffer {
  const key = recoveryKeyIn(text);
  if (key) return key;
  throw new ScarfsError(
    'wrong-passphrase',
    `The recovery key has a mistake in it. It is ${PREFIX} and ten groups of seven digits 0-9 and A-F.`,
  );
}
