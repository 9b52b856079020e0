import { constants } from 'node:fs';
import type { NodeFacts } from '../../reports.js';
import { formatSize, formatTime } from './figures.js';

const TYPE_LETTERS = { file: '-', directory: 'd', symlink: 'l', other: '?' } as const;
const SPECIAL_BITS = [0o4000, 0o2000, 0o1000];
/** A file's time may be anything, and a `Date` has four digits for its year. */
const DATES_MS = [Date.UTC(1, 0), Date.UTC(9999, 0)] as const;

/** As ls shows it, such as `drwxr-xr-x`. */
export function formatMode({ type, mode }: NodeFacts): string {
  const triples = SPECIAL_BITS.map((special, index) => {
    const bits = mode >> (6 - 3 * index);
    const letters = mode & special ? (index === 2 ? 'Tt' : 'Ss') : '-x';
    return (bits & constants.R_OK ? 'r' : '-') + (bits & constants.W_OK ? 'w' : '-') + letters[bits & constants.X_OK];
  });
  return TYPE_LETTERS[type] + triples.join('');
}

export function formatModified({ mtimeMs }: NodeFacts): string {
  return mtimeMs > DATES_MS[0] && mtimeMs < DATES_MS[1] ? formatTime(mtimeMs) : `@${Math.floor(mtimeMs / 1000)}`;
}

export function formatSizeOf({ type, sizeBytes }: NodeFacts): string {
  return type === 'directory' ? '-' : formatSize(sizeBytes);
}

/** The columns have fixed widths, so that lines can be printed as they come. */
export function longLine(facts: NodeFacts, name: string): string {
  const target = facts.target === undefined ? '' : ` -> ${facts.target}`;
  const owner = `${facts.uid}:${facts.gid}`.padEnd(9);
  return `${formatMode(facts)}  ${owner}  ${formatSizeOf(facts).padStart(8)}  ${formatModified(facts)}  ${name}${target}`;
}

/** Such as `monday to friday (5), sunday`. Both lists are in order, and a range has only names of the first. */
export function describeSnapshots(names: readonly string[], all: readonly string[]): string {
  const places = new Map(all.map((name, index) => [name, index]));
  const runs: string[][] = [];
  for (const [index, name] of names.entries()) {
    if (index > 0 && all[(places.get(name) ?? 0) - 1] === names[index - 1]) runs.at(-1)?.push(name);
    else runs.push([name]);
  }
  return runs.flatMap((run) => (run.length <= 3 ? run : `${run[0]} to ${run.at(-1)} (${run.length})`)).join(', ');
}
