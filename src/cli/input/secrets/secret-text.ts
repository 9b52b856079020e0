import { decodeExactly, decodeText, linesOf } from '../../../../stores/text.js';
import {
  formatRecoveryKey,
  parseRecoveryKey,
  recoveryKeysIn,
  resemblesRecoveryKey,
} from '../../../codec/recovery-key.js';
import { ScarfsError } from '../../../errors.js';

export const MAX_SECRET_BYTES = 65_536;

/** How the output of `init` begins, with its warnings or as JSON, and how people head a key. */
const HEADS_A_KEY = /^(?:scarfs: |Made a \d|\{$)|recovery key/i;

function refuse(source: string, problem: string): never {
  throw new ScarfsError('usage', `${source} ${problem}`);
}

function filledLines(text: string): string[] {
  return linesOf(text).filter((line) => line.trim() !== '');
}

function requireShort(bytes: Buffer, source: string): void {
  if (bytes.length > MAX_SECRET_BYTES) refuse(source, 'is longer than 64 KiB. It should hold one line of text.');
}

function asTyped(lines: readonly string[] | null, source: string): string {
  if (!lines || lines.some((line) => /(?!\t)\p{Cc}/u.test(line))) {
    return refuse(source, 'is not text in UTF-8 or UTF-16, or holds control characters. Save it as plain UTF-8.');
  }
  if (lines.length > 1) refuse(source, 'has more than one line. Leave only the line with the secret.');
  return lines[0]?.normalize('NFC') ?? refuse(source, 'is empty. It should hold one line of text.');
}

/**
 * The one line of text in a file, as it would have been typed. A wrong guess would lock the user out
 * of a new volume, so whatever could be read in two ways is refused. `source` names it in messages.
 */
export function decodeSecret(bytes: Buffer, source: string): string {
  requireShort(bytes, source);
  const text = decodeExactly(bytes);
  return asTyped(text === null ? null : filledLines(text), source);
}

/** Password managers print the secret on the first line, and notes of any kind after it. */
export function decodeCommandOutput(
  bytes: Buffer,
  source: string,
): { line: string; hasMore: boolean; isFirst: boolean } {
  requireShort(bytes, source);
  const whole = decodeExactly(bytes);
  const text = whole ?? decodeExactly(bytes.subarray(0, bytes.indexOf('\n') + 1 || bytes.length));
  if (text === null) return { line: asTyped(null, source), hasMore: false, isFirst: true };
  const lines = filledLines(text);
  const hasMore = whole === null || lines.length > 1;
  const isFirst = lines[0] === linesOf(text)[0];
  if (hasMore && !isFirst) refuse(source, 'has an empty first line. The secret belongs there.');
  return { line: asTyped(lines.slice(0, 1), source), hasMore, isFirst };
}

/** The recovery key in whatever text holds it. */
export function decodeRecoveryKey(bytes: Buffer, source: string): string {
  requireShort(bytes, source);
  const text = decodeText(bytes);
  if (text.trim() === '') refuse(source, 'is empty. It should hold the recovery key that init printed.');
  if (recoveryKeysIn(text).length > 1) refuse(source, "holds several recovery keys. Leave only this volume's.");
  return formatRecoveryKey(parseRecoveryKey(text));
}

/**
 * Whether what is given as a passphrase is a saved recovery key. One line of text never is: it may be a
 * passphrase that looks like a key, and is tried as both. `hasNotes` says that a first line may stand alone.
 */
export function isSavedRecoveryKey(bytes: Buffer, hasNotes: boolean): boolean {
  const text = decodeText(bytes);
  const [first = '', ...rest] = filledLines(text);
  if (rest.length === 0 && decodeExactly(bytes) !== null) return false;
  if (recoveryKeysIn(text).length === 0) return !hasNotes && resemblesRecoveryKey(text);
  return !hasNotes || HEADS_A_KEY.test(first) || recoveryKeysIn(rest.join('\n')).length === 0;
}
