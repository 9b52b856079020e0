import type { Geometry } from '../codec/codec.js';
import { quorumOf } from './coding.js';
import type { Holder } from './holder.js';
import type { Pool } from './pool.js';

/** What a store with no known bound is taken to have. */
const UNBOUNDED_BYTES = 2 ** 50;

/** How many of these holders draw on each device's free space. */
export function countByDevice(holders: Iterable<Holder>): Map<string, number> {
  const counts = new Map<string, number>();
  for (const { space } of holders) if (space) counts.set(space.device, 1 + (counts.get(space.device) ?? 0));
  return counts;
}

/** The room in each failure domain, in units, largest first. Stores on one device split its space. */
function unitsByDomain(
  pool: Pool,
  holders: readonly Holder[],
  unitSizeBytes: number,
  measure: 'freeBytes' | 'totalBytes',
  reserveBytes: number,
): number[] {
  const sharers = countByDevice(holders);
  const units = new Map<string, number>();
  for (const holder of holders) {
    const { space } = holder;
    const bytes = space ? space[measure] / (sharers.get(space.device) ?? 1) : UNBOUNDED_BYTES;
    const usable = measure === 'freeBytes' && holder.state === 'full' ? 0 : Math.max(0, bytes - reserveBytes);
    const domain = pool.domainOf(holder);
    units.set(domain, (units.get(domain) ?? 0) + Math.floor(usable / unitSizeBytes));
  }
  return [...units.values()].sort((a, b) => b - a);
}

/** How many stripes of `width` units fit, when no domain may take two units of one stripe. */
function stripesThatFit(largestFirst: readonly number[], width: number): number {
  let rest = largestFirst.reduce((sum, units) => sum + units, 0);
  let fit = Math.floor(rest / width);
  for (let index = 0; index < width - 1; index++) {
    rest -= largestFirst[index] ?? 0;
    fit = Math.min(fit, Math.floor(rest / (width - 1 - index)));
  }
  return fit;
}

export interface Room {
  totalStripes: number;
  /** With every unit stored. */
  freeStripes: number;
  /** If a quorum of units is enough. While too few stores answer, it goes by what they last said. */
  acceptableStripes: number;
}

export function roomIn(pool: Pool, geometry: Geometry, reserveBytes: number): Room {
  const { unitSizeBytes } = geometry;
  const staying = [...pool.holders.values()].filter((holder) => pool.isStaying(holder));
  const answering = staying.filter(({ readable }) => readable);
  const free = unitsByDomain(pool, answering, unitSizeBytes, 'freeBytes', reserveBytes);
  const width = Math.max(1, Math.min(geometry.n, free.length));
  const freeStripes = stripesThatFit(free, width);
  const quorum = quorumOf(geometry);
  const known = free.length >= quorum ? free : unitsByDomain(pool, staying, unitSizeBytes, 'freeBytes', reserveBytes);
  return {
    totalStripes: stripesThatFit(unitsByDomain(pool, answering, unitSizeBytes, 'totalBytes', 0), width),
    freeStripes,
    acceptableStripes: Math.max(freeStripes, known[quorum - 1] ?? Number.POSITIVE_INFINITY),
  };
}
