/** The one reader of text that people have typed, saved or mailed. */
import { stripVTControlCharacters } from 'node:util';

type Encoding = 'utf-8' | 'utf-16le' | 'utf-16be';

const QUOTE_MARKS = /^[\s>|#]+/;
/** Soft hyphens, zero-width spaces, byte-order marks and what could not be decoded. */
const INVISIBLE = /[\p{Cf}\ufffd]/gu;

export const OPENING_QUOTE = /^["'\u2018\u201c\u201e]/;
/** Matches a value in quotes at the start of a text. */
export const QUOTED = /^(?:"[^"]*"|'[^']*'|\u2018[^\u2019]*\u2019|[\u201c\u201e][^\u201c\u201d]*[\u201c\u201d])/;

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

/** For text in which every letter counts. Null unless it is plainly UTF-8 or UTF-16. */
export function decodeExactly(bytes: Buffer): string | null {
  const encoding = encodingOf(bytes);
  if (encoding === null) return null;
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    return null;
  }
}

/** For text whose ASCII is all that counts, and which may therefore be in any code page, or in UTF-32. */
export function decodeText(bytes: Buffer): string {
  const text = decodeExactly(bytes);
  if (text !== null) return text.replaceAll('\0', '');
  return bytes
    .toString('latin1')
    .replaceAll('\0', '')
    .replace(/^(?:\xff\xfe|\xfe\xff|\xef\xbb\xbf)/, '');
}

export function linesOf(text: string): string[] {
  return text.split(/\r\n|[\r\n]/);
}

/** Stops once it has more than `limitBytes`. */
export async function readUpTo(stream: AsyncIterable<Buffer>, limitBytes: number): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let sizeBytes = 0;
  for await (const chunk of stream) {
    chunks.push(chunk);
    sizeBytes += chunk.length;
    if (sizeBytes > limitBytes) break;
  }
  return Buffer.concat(chunks);
}

/** A pasted value without the spaces, invisible marks and quotes around it. */
export function bareValue(text: string): string {
  const value = text.replace(/\p{Cf}/gu, '').trim();
  return QUOTED.exec(value)?.[0] === value ? value.slice(1, -1) : value;
}

export type Gap = 'space' | 'line' | 'paragraph';

/** Text run together, so that a long word can be found however it was broken. */
export interface Unwrapped {
  readonly joined: string;
  /** What was taken out before each position. The end counts as a paragraph's. */
  readonly gaps: ReadonlyMap<number, Gap>;
}

/** The raw source of a mail, which may have been quoted since. */
export function decodeQuotedPrintable(text: string): string {
  return text
    .replace(/=[ \t]*\r?\n(?:[ \t]*>[> \t]*)?/g, '')
    .replace(/(?:=[0-9A-F]{2})+/g, (codes) => Buffer.from(codes.replaceAll('=', ''), 'hex').toString());
}

/** An = at the end of a line is no proof: a wrapped address may have one there. */
function withoutQuotedPrintable(text: string): string {
  return /^Content-Transfer-Encoding: *quoted-printable/im.test(text) ? decodeQuotedPrintable(text) : text;
}

/** Takes out white space, and what mail programs, editors and shells put at the ends of lines. */
export function unwrap(text: string): Unwrapped {
  let joined = '';
  const gaps = new Map<number, Gap>();
  for (const line of linesOf(
    stripVTControlCharacters(withoutQuotedPrintable(text)).replace(INVISIBLE, '').normalize('NFKC'),
  )) {
    const words = line.replace(QUOTE_MARKS, '').trimEnd().replace(/\\$/, '').match(/\S+/g) ?? [];
    for (const word of words) {
      joined += word;
      gaps.set(joined.length, 'space');
    }
    gaps.set(joined.length, words.length > 0 ? 'line' : 'paragraph');
  }
  return { joined, gaps: gaps.set(joined.length, 'paragraph') };
}
