import { InvalidArgumentError } from 'commander';
import { SECOND_MS, SIZE_PREFIXES } from '../output/figures.js';

/** The parsers here suit commander's `option` and `argument`. */

const DURATION_UNITS: readonly (readonly [RegExp, number])[] = [
  [/^(ms|msecs?|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, SECOND_MS],
  [/^(m|mins?|minutes?)$/, 60 * SECOND_MS],
  [/^(h|hrs?|hours?)$/, 3600 * SECOND_MS],
  [/^(d|days?)$/, 86_400 * SECOND_MS],
  [/^(w|wks?|weeks?)$/, 7 * 86_400 * SECOND_MS],
];

/** Every prefix is a power of 1024, however it is spelled: `10G`, `10 GiB` and `10gb` are one size. */
export function parseSize(text: string): number {
  const [, amount, prefix] = /^(\d+(?:\.\d+)?|\.\d+)\s*(?:([kmgtp])(?:i?b|i)?|b|bytes?)?$/i.exec(text.trim()) ?? [];
  const power = prefix ? SIZE_PREFIXES.indexOf(prefix.toUpperCase()) + 1 : 0;
  const sizeBytes = Math.round(Number(amount) * 1024 ** power);
  // Without a prefix, 1.000 is as likely a thousand as one.
  if (Number.isSafeInteger(sizeBytes) && (prefix || !amount?.includes('.'))) return sizeBytes;
  throw new InvalidArgumentError('Give a size such as 512K, 1.5G or "10 GiB".');
}

/** Bytes a second: a size, with or without `/s`. */
export function parseRate(text: string): number {
  return parseSize(text.replace(/\s*\/\s*s(ec)?\s*$/i, ''));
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
    throw new InvalidArgumentError('Give a duration with its unit, such as 30s, 90m, 1h30m or 7d.');
  }
  return Math.round(totalMs);
}

/** Makes a parser of durations from `shortest` to `longest`. */
export function durationWithin(shortest: string, longest: string): (text: string) => number {
  return (text) => {
    const durationMs = parseDuration(text);
    if (durationMs >= parseDuration(shortest) && durationMs <= parseDuration(longest)) return durationMs;
    throw new InvalidArgumentError(`Give a duration from ${shortest} to ${longest}.`);
  };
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
