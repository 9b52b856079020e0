import { InvalidArgumentError } from 'commander';

const ISO_TIME = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[+-]\d\d:?\d\d)?)?$/i;

/** Milliseconds since 1970. Only year-month-day is taken, since any other order can be read in two ways. */
export function parseTime(text: string): number {
  const [, day, time = '00:00', zone = ''] = ISO_TIME.exec(text.trim()) ?? [];
  const timeMs = Date.parse(`${day}T${time}${zone.toUpperCase()}`);
  // Date.parse lets 30 February run on into March.
  if (day && !Number.isNaN(timeMs) && new Date(day).toISOString().startsWith(day)) return timeMs;
  throw new InvalidArgumentError('Give a time such as 2026-03-01, "2026-03-01 18:30" or 2026-03-01T18:30:00Z.');
}
