import type { Geometry } from '../codec/codec.js';
import { quorumOf } from './coding.js';
import type { Holder } from './holder.js';
import type { Pool } from './pool.js';

/** What a store with no known bound is taken to have. */
const UNBOUNDED_BYTES = 2 ** 50;

/** Filling a store also puts heads on it, which stay until the next cut. */
const HEADS_WHILE_WRITING = 4;

const LAST_UNITS = 16;

/** How many of these holders draw on each device's free space. */
export function countByDevice(holders: Iterable<Holder>): Map<string, number> {
  const counts = new Map<string, number>();
  for (const { space } of holders) if (space) counts.set(space.device, 1 + (counts.get(space.device) ?? 0));
  return counts;
}

/** The bytes of a holder that count, given its share of its device's. */
export type Measure = (holder: Holder, share: (measure: 'freeBytes' | 'totalBytes') => number) => number;

/** The room in each failure domain, in units. Stores on one device split its space. */
export function unitsByDomain(
  pool: Pool,
  holders: readonly Holder[],
  unitSizeBytes: number,
  measure: Measure,
): Map<string, number> {
  const sharers = countByDevice(holders);
  const units = new Map<string, number>();
  for (const holder of holders) {
    const { space } = holder;
    const bytes = measure(holder, (name) => (space ? space[name] / (sharers.get(space.device) ?? 1) : UNBOUNDED_BYTES));
    const domain = pool.domainOf(holder);
    units.set(domain, (units.get(domain) ?? 0) + Math.floor(Math.max(0, bytes) / unitSizeBytes));
  }
  return units;
}

/** How many stripes of up to n units fit, when no domain may take two units of one stripe. */
function stripesThatFit(byDomain: ReadonlyMap<string, number>, n: number): number {
  const largestFirst = [...byDomain.values()].sort((a, b) => b - a);
  const width = Math.max(1, Math.min(n, largestFirst.length));
  let rest = largestFirst.reduce((sum, units) => sum + units, 0);
  let fit = Math.floor(rest / width);
  for (let index = 0; index < width - 1; index++) {
    rest -= largestFirst[index] ?? 0;
    fit = Math.min(fit, Math.floor(rest / (width - 1 - index)));
  }
  return fit;
}

/**
 * First come the domains with room for a unit of every stripe that still fits, since a stripe that skipped one would
 * waste room. Last come those that are nearly full, since the rows of every later stripe need room there too.
 */
export function precedenceByRoom(byDomain: ReadonlyMap<string, number>, n: number): Map<string, number> {
  const fit = Math.max(1, stripesThatFit(byDomain, n));
  return new Map([...byDomain].map(([domain, units]) => [domain, units >= fit ? 1 : Math.min(0, units - LAST_UNITS)]));
}

export interface Room {
  totalStripes: number;
  /** With every unit stored. */
  freeStripes: number;
  /** The same, once the deletions that are owed have been carried out. A store that is away must fit its part later. */
  offeredStripes: number;
  /** If stores that are full or away are passed by. While too few answer, it goes by what they last said. */
  acceptableStripes: number;
}

export function roomIn(
  pool: Pool,
  geometry: Geometry,
  reserveBytes: number,
  owedBytes: (holder: Holder) => number,
): Room {
  const fit = (holders: readonly Holder[], measure: Measure): number =>
    stripesThatFit(unitsByDomain(pool, holders, geometry.unitSizeBytes, measure), geometry.n);
  const free: Measure = (holder, share) =>
    holder.isFull ? 0 : share('freeBytes') - holder.ballastDueBytes - reserveBytes;
  const staying = [...pool.holders.values()].filter((holder) => pool.isStaying(holder));
  const answering = staying.filter(({ readable, hold }) => readable && !hold);
  const accepting = [answering, staying]
    .map((holders) => holders.filter(({ isFull }) => !isFull))
    .find((holders) => pool.countDomains(holders) >= quorumOf(geometry));
  const headBytes = HEADS_WHILE_WRITING * geometry.unitSizeBytes;
  // A store that has refused a put for want of room has less than it says.
  const offered: Measure = (holder, share) =>
    (holder.refusals.put?.fault === 'full' ? 0 : free(holder, share) - headBytes) +
    (holder.space ? owedBytes(holder) : 0);
  return {
    totalStripes: fit(answering, (_, share) => share('totalBytes')),
    freeStripes: fit(answering, free),
    offeredStripes: Math.min(fit(answering, offered), fit(staying, offered)),
    acceptableStripes: accepting ? fit(accepting, free) : 0,
  };
}
