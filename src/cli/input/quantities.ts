import { InvalidArgumentError } from 'commander';
import { SECOND_MS, SIZE_PREFIXES } from '../output/figures.js';
import { warn } from '../output/terminal.js';

/** The parsers here suit commander's `option` and `argument`. */

const DURATION_UNITS: readonly (readonly [RegExp, number])[] = [
  [/^(ms|msecs?|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, SECOND_MS],
  [/^(m|mins?|minutes?)$/, 60 * SECOND_MS],
  [/^(h|hrs?|hours?)$/, 3600 * SECOND_MS],
  [/^(d|days?)$/, 86_400 * SECOND_MS],
  [/^(w|wks?|weeks?)$/, 7 * 86_400 * SECOND_MS],
  [/^(mos?|months?)$/, 30 * 86_400 * SECOND_MS],
  [/^(y|yrs?|years?)$/, 365 * 86_400 * SECOND_MS],
];

/** Every prefix is a power of 1024, however it is spelled: `10G`, `10 GiB` and `10gb` are one size. */
export function parseSize(text: string): number {
  return sizeIn(text, 'Give a size such as 512K, 1.5G or "10 GiB".');
}

/** Bytes a day: a size, with or without `/day`. */
export function parseDailySize(text: string): number {
  return sizeIn(text.replace(/\s*\/\s*d(ay)?\s*$/i, ''), 'Give a size for each day, such as 500M or 5G/day; or none.');
}

function sizeIn(text: string, advice: string): number {
  const [, amount, prefix] = /^(\d+(?:\.\d+)?|\.\d+)\s*(?:([kmgtp])(?:i?b|i)?|b|bytes?)?$/i.exec(text.trim()) ?? [];
  const power = prefix ? SIZE_PREFIXES.indexOf(prefix.toUpperCase()) + 1 : 0;
  const sizeBytes = Math.round(Number(amount) * 1024 ** power);
  // Without a prefix, 1.000 is as likely a thousand as one.
  if (Number.isSafeInteger(sizeBytes) && (prefix || !amount?.includes('.'))) return sizeBytes;
  throw new InvalidArgumentError(advice);
}

const PER_SECOND = /\s*(?:\/\s*s(?:ec)?|(?<=b)ps)\s*$/i;

/** Bytes a second: a size, with or without `/s`. Bits, as in `10Mbit/s` and `10Mbps`, go by powers of 1000. */
export function parseRate(text: string): number {
  const inBits = text.replace(/b[pP][sS]\s*$/, 'bit').replace(/\s*\/\s*s(?:ec)?\s*$/i, '');
  const [, amount, prefix] = /^\s*(\d+(?:\.\d+)?)\s*([kmg])bits?\s*$/i.exec(inBits) ?? [];
  if (!prefix)
    return sizeIn(
      text.replace(PER_SECOND, ''),
      'Give a rate for each second, such as 500K, 2MiB/s or 20Mbit/s; or none.',
    );
  return Math.round((Number(amount) * 1000 ** (SIZE_PREFIXES.indexOf(prefix.toUpperCase()) + 1)) / 8);
}

/** What else a rate may have been meant as, or null. */
export function doubtAboutRate(text: string): string | null {
  const [, amount, unit = ''] = /^\s*([\d.]+)\s*(\S*)\s*$/.exec(text.replace(/\/\s*s(?:ec)?\s*$/i, '')) ?? [];
  if (amount === undefined) return null;
  if (unit === '') return `${amount} is read as bytes a second. Write ${amount}K for KiB, as rsync and rclone count.`;
  if (!/^[kKmMgG]i?b$/.test(unit)) return null;
  return `${text.trim()} is read as bytes. Write ${amount}${unit[0]}bit/s for bits, or ${amount}${unit[0]} for bytes.`;
}

/** Milliseconds. A number other than 0 needs its unit. */
export function parseDuration(text: string): number {
  const lower = text.trim().toLowerCase();
  if (lower === '0') return 0;
  let totalMs = lower === '' ? Number.NaN : 0;
  const rest = lower.replace(/(\d+(?:\.\d+)?)\s*([a-z]+)\s*/gy, (_whole, amount: string, unit: string) => {
    totalMs += Number(amount) * (DURATION_UNITS.find(([spelling]) => spelling.test(unit))?.[1] ?? Number.NaN);
    return '';
  });
  if (rest !== '' || !Number.isSafeInteger(Math.round(totalMs))) {
    throw new InvalidArgumentError('Give a duration with its unit, such as 30s, 90m, 1h30m, 7d, 3mo or 1y.');
  }
  return Math.round(totalMs);
}

/** Makes a parser of durations from `shortest` to `longest`. */
export function durationWithin(shortest: string, longest: string): (text: string) => number {
  return (text) => {
    const durationMs = parseDuration(text);
    if (durationMs < parseDuration(shortest) || durationMs > parseDuration(longest))
      throw new InvalidArgumentError(`Give a duration from ${shortest} to ${longest}.`);
    // To rclone and systemd a capital M is a month. After days or hours it cannot be.
    const amount = /(?:^|[yY][a-z]*)\s*([\d.]+)\s*M(?![a-zA-Z])/.exec(text)?.[1];
    if (amount !== undefined && parseDuration(`${amount}mo`) <= parseDuration(longest))
      warn(`${amount}M is read as minutes. Write ${amount}mo for months, or ${amount}min for minutes.`);
    return durationMs;
  };
}

/** A fraction above 0 and up to 1. A bare 1 could be 1% as well as everything, so the sign is needed. */
export function parseShare(text: string): number {
  const share = Number(`${/^(\d+\.?\d*|\.\d+)\s*%$/.exec(text.trim())?.[1]}e-2`);
  if (share > 0 && share <= 1) return share;
  throw new InvalidArgumentError('Give a percentage above 0 and up to 100, with its sign, such as 5%.');
}

/** Makes a parser of whole numbers from `low` to `high`. */
export function wholeNumber(low: number, high = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return (text) => {
    const value = /^\d+$/.test(text.trim()) ? Number(text) : Number.NaN;
    if (value >= low && value <= high) return value;
    const range = high === Number.MAX_SAFE_INTEGER ? `of ${low} or more` : `from ${low} to ${high}`;
    throw new InvalidArgumentError(`Give a whole number ${range}.`);
  };
}
