import { StoreError } from '../store.js';
import { decodeQuotedPrintable, type Unwrapped, unwrap } from '../text.js';
import { parsePeerAddress, type Scheme } from './peer-address.js';

const MAX_PORT = 65_535;
const CLOSING = /^[\p{Pe}\p{Pf}"'`>.,;!*]/u;

function matchAt(pattern: RegExp, text: string, index: number): string | undefined {
  return pattern.exec(text.slice(index, index + 300))?.[0];
}

/** An address has no check, so digits after a break are taken only where they can be nothing but the port's. */
function endOfPort({ joined, gaps }: Unwrapped, start: number): number {
  const digitsEnd = start + (matchAt(/^\d+/, joined, start)?.length ?? 0);
  const nextGap = (from: number): number => (from >= digitsEnd || gaps.has(from) ? from : nextGap(from + 1));
  const end = nextGap(start + 1);
  if (end >= digitsEnd || gaps.get(end) === 'paragraph') return end;
  const longer = nextGap(end + 1);
  if (Number(joined.slice(start, longer)) > MAX_PORT) return end;
  const gap = gaps.get(longer);
  if (gap === undefined ? /^(?:[,&"'>]|$)/.test(joined.slice(longer)) : gap !== 'space') return longer;
  throw new StoreError('refused', 'It is not clear where the address ends. Put it on one line of its own.');
}

/** `start` is just after the `?`. */
function endOfOptions(text: Unwrapped, start: number): number {
  const { joined, gaps } = text;
  let end = start + (matchAt(/^dht=public/, joined, start)?.length ?? 0);
  for (;;) {
    const node = matchAt(end === start ? /^bootstrap=[\w.-]+:(?=\d)/ : /^(?:,|&bootstrap=)[\w.-]+:(?=\d)/, joined, end);
    if (node === undefined) break;
    end = endOfPort(text, end + node.length);
  }
  // What clings to it and is no punctuation is a part of it, which the parser is to refuse.
  const endsWord =
    gaps.has(end) ||
    joined.charAt(end) === '<' ||
    (CLOSING.test(joined.charAt(end)) && (gaps.has(end + 1) || !/\w/.test(joined.charAt(end + 1))));
  while (!endsWord && !gaps.has(end)) end++;
  return end;
}

function isAddress(text: string, schemes: readonly Scheme[]): boolean {
  try {
    parsePeerAddress(text, schemes);
    return !/\s/.test(text);
  } catch {
    return false;
  }
}

/**
 * The address in text that may be wrapped, quoted or a whole mail, or null. Of the schemes, the first that
 * occurs counts. No error repeats the text: it is a secret.
 */
export function peerAddressIn(text: string, schemes: readonly Scheme[]): string | null {
  if (isAddress(text, schemes)) return text;
  const plain = unwrap(text);
  // A mail's raw source without its header shows by the escaped = of an option.
  const isEncoded = /\?(?:bootstrap|dht)=3D/.test(plain.joined.replace(/=(?!3D)/g, ''));
  const unwrapped = isEncoded ? unwrap(decodeQuotedPrintable(text)) : plain;
  for (const scheme of schemes) {
    const starts = unwrapped.joined.matchAll(new RegExp(`${scheme}://[0-9a-f]{64}@[0-9a-f]{64}/?\\??`, 'gi'));
    const [address, ...others] = new Set(
      [...starts].map(({ 0: head, index }) =>
        unwrapped.joined.slice(index, endOfOptions(unwrapped, index + head.length)),
      ),
    );
    if (others.length > 0) throw new StoreError('refused', `That holds several ${scheme}:// addresses. Give one.`);
    if (address === undefined) continue;
    parsePeerAddress(address, schemes);
    return address;
  }
  return null;
}
