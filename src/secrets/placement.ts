/** Which cells of a table a secret's shares may take. No I/O. */
import { FIRST_SEGMENT_OFFSET } from '../../stores/table/layout.js';
import { type Sharing, safeSecretCount } from '../../stores/table/load.js';
import { derive, uint64 } from '../codec/keys.js';

export const CELL_BYTES = 4096;
export const SHARING: Sharing = { shares: 12, threshold: 4 };
/** A secret moves between these when it is replaced or healed, so that it is never overwritten in place. */
const PLACEMENTS = 3;
/** The chance of losing a secret that is never read, in a table filled to its capacity. */
const LOSS_RISK = 1e-6;

/** In a table whose last segment ends at `end`. */
export function cellCountAt(end: number): number {
  return Math.floor((end - FIRST_SEGMENT_OFFSET) / CELL_BYTES);
}

/** Assumes the worst: that every secret comes to use all of its placements. */
export function secretCapacity(end: number): number {
  return safeSecretCount(cellCountAt(end), PLACEMENTS * SHARING.shares, SHARING, LOSS_RISK);
}

/** For each placement, the cell of each share. No cell comes twice. */
export function placementsOf(secretKey: Buffer, cellCount: number): number[][] {
  const wanted = PLACEMENTS * SHARING.shares;
  if (cellCount < wanted) return [];
  const cells = new Set<number>();
  for (let salt = 0; cells.size < wanted; salt++) {
    cells.add(derive(secretKey, 'secret cell', uint64(cellCount), uint64(salt)).readUIntBE(0, 6) % cellCount);
  }
  const drawn = [...cells];
  return Array.from({ length: PLACEMENTS }, () => drawn.splice(0, SHARING.shares));
}
