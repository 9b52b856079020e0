import { ScarfsError } from '../../errors.js';

export const MAX_SECRET_BYTES = 65_536;

type Encoding = 'utf-8' | 'utf-16le' | 'utf-16be';

/** Null if the bytes do not say. */
function encodingOf(bytes: Buffer): Encoding | null {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le';
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return 'utf-16be';
  if (!bytes.includes(0)) return 'utf-8';
  // UTF-16 without its mark is certain only where most letters are Latin, and so have a zero high byte.
  const zeros = (parity: number): number => bytes.filter((byte, index) => byte === 0 && index % 2 === parity).length;
  if (zeros(1) > bytes.length / 4) return 'utf-16le';
  if (zeros(0) > bytes.length / 4) return 'utf-16be';
  return null;
}

function decode(bytes: Buffer): string | null {
  const encoding = encodingOf(bytes);
  if (encoding === null) return null;
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    return null;
  }
}

/**
 * The one line of text in a file, as it would have been typed. A wrong guess would lock the user out
 * of a new volume, so whatever could be read in two ways is refused. `source` names it in messages.
 */
export function decodeSecret(bytes: Buffer, source: string): string {
  const refuse = (problem: string): never => {
    throw new ScarfsError('usage', `${source} ${problem}`);
  };
  if (bytes.length > MAX_SECRET_BYTES) refuse('is longer than 64 KiB. It should hold one line of text.');
  const lines = decode(bytes)
    ?.split(/[\r\n]+/)
    .filter((line) => line.trim() !== '');
  if (!lines || lines.some((line) => /(?!\t)\p{Cc}/u.test(line))) {
    return refuse('is not text in UTF-8 or UTF-16. Save it as UTF-8.');
  }
  if (lines.length > 1) refuse('has more than one line. Leave only the line with the secret.');
  return lines[0]?.normalize('NFC') ?? refuse('is empty. It should hold one line of text.');
}
