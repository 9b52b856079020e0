/** The recovery key as people write it down: 256 bits and a check, in groups of hex digits. */
import { createHash } from 'node:crypto';
import { decodeQuotedPrintable, unwrap } from '../../stores/text.js';
import { ScarfsError } from '../errors.js';
import { KEY_BYTES } from './codec.js';

const PREFIX = 'SCARFS1';
const CHECK_BYTES = 3;
const DIGITS = 2 * (KEY_BYTES + CHECK_BYTES);

function check(key: Buffer): Buffer {
  return createHash('sha256').update(key).digest().subarray(0, CHECK_BYTES);
}

/** Without all that is neither letter nor digit, and with the letters that are mistaken for digits put right. */
function plainOf(text: string): string {
  return unwrap(text)
    .joined.toUpperCase()
    .replace(/[^0-9A-Z]/g, '')
    .replace(/O/g, '0')
    .replace(/[IL]/g, '1');
}

export function formatRecoveryKey(key: Buffer): string {
  const digits = Buffer.concat([key, check(key)])
    .toString('hex')
    .toUpperCase();
  return [PREFIX, ...(digits.match(/.{7}/g) ?? [])].join('-');
}

/** Each run of digits in `text` whose check holds. That makes the prefix, the layout and the words around it needless. */
export function recoveryKeysIn(text: string): Buffer[] {
  const found = new Map<string, Buffer>();
  const readings = `${plainOf(text)} ${plainOf(decodeQuotedPrintable(text))}`;
  for (const [, digits = ''] of readings.matchAll(new RegExp(`(?=([0-9A-F]{${DIGITS}}))`, 'g'))) {
    const bytes = Buffer.from(digits, 'hex');
    const key = bytes.subarray(0, KEY_BYTES);
    if (check(key).equals(bytes.subarray(KEY_BYTES))) found.set(digits, key);
  }
  return [...found.values()];
}

export function recoveryKeyIn(text: string): Buffer | null {
  return recoveryKeysIn(text)[0] ?? null;
}

/** Whether `text` is meant as a recovery key, right or wrong. */
export function resemblesRecoveryKey(text: string): boolean {
  const hasPrefix = new RegExp(`${PREFIX}[0-9A-F]{7}`).test(plainOf(text));
  return hasPrefix || /(?:\b[0-9A-FOIL]{7}\W+){4}/i.test(text) || recoveryKeyIn(text) !== null;
}

export function parseRecoveryKey(text: string): Buffer {
  const key = recoveryKeyIn(text);
  if (key) return key;
  throw new ScarfsError(
    'wrong-passphrase',
    `The recovery key has a mistake in it. It is ${PREFIX} and ten groups of seven digits 0-9 and A-F.`,
  );
}
