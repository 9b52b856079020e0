/** Sizes, durations, counts and times as they are shown. */

export const SIZE_PREFIXES = 'KMGTP';
export const SECOND_MS = 1000;

export function formatSize(sizeBytes: number): string {
  let amount = sizeBytes;
  let power = 0;
  for (; amount >= 1023.5 && power < SIZE_PREFIXES.length; power++) amount /= 1024;
  if (power === 0) return `${Math.round(amount)} B`;
  return `${Number(amount.toFixed(amount < 100 ? 1 : 0))} ${SIZE_PREFIXES[power - 1]}iB`;
}

/** The two largest units, such as `1h 30m`. */
export function formatDuration(durationMs: number): string {
  if (durationMs > 0 && durationMs < SECOND_MS) return `${Math.round(durationMs)}ms`;
  const seconds = Math.round(durationMs / SECOND_MS);
  const amounts = [seconds / 86_400, (seconds / 3600) % 24, (seconds / 60) % 60, seconds % 60].map(Math.floor);
  const first = amounts.findIndex((amount) => amount > 0);
  if (first < 0) return '0s';
  return amounts
    .flatMap((amount, index) => (amount > 0 && index <= first + 1 ? `${amount}${'dhms'[index]}` : []))
    .join(' ');
}

/** `1 file`, `2,000 files`. */
export function counted(count: number, noun: string): string {
  return `${`${count}`.replace(/(?<=\d)(?=(\d{3})+$)/g, ',')} ${noun}${count === 1 ? '' : 's'}`;
}

export function formatShare(share: number): string {
  return `${Number((100 * share).toPrecision(6))}%`;
}

/** In the local time zone, to the second. */
export function formatTime(timeMs: number): string {
  const shifted = new Date(timeMs - new Date(timeMs).getTimezoneOffset() * 60_000);
  return shifted.toISOString().slice(0, 19).replace('T', ' ');
}

/** Such as `[###-------]`. */
export function formatBar(fraction: number, columns: number): string {
  return `[${'#'.repeat(Math.round(Math.max(0, Math.min(1, fraction)) * columns)).padEnd(columns, '-')}]`;
}
