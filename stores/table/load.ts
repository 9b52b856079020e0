/** How much a table can safely hold. Pure arithmetic. */
import { BUCKET_SLOTS, endFor, slotCountOf } from './layout.js';

/** The share of its slots that a table offers for units. See `fullChance` for what a put risks there. */
export const SAFE_LOAD = 0.85;

/**
 * A bound on the chance that a put finds both its buckets full, in a large table held at `load` by
 * puts and random deletes. With s(i) the share of buckets that hold i units or more, puts raise a
 * bucket above i at the rate mean * s(i)^2, and deletes undo that at (i + 1) * s(i + 1) or faster.
 */
export function fullChance(load: number): number {
  const meanUnits = load * BUCKET_SLOTS;
  let share = 1;
  for (let units = 1; units <= BUCKET_SLOTS; units++) share = Math.min(1, (meanUnits * share ** 2) / units);
  return share ** 2;
}

export function safeUnitCount(slotCount: number): number {
  return Math.ceil(slotCount * SAFE_LOAD);
}

/** For a table that has not been grown. */
export function safeUnitCountForSize(sizeBytes: number, slotBytes: number): number {
  return safeUnitCount(slotCountOf({ slotBytes, segmentEnds: [endFor(sizeBytes)] }));
}

/** VAST's k and k'. */
export interface Sharing {
  readonly shares: number;
  readonly threshold: number;
}

/** VAST's equation 5: the chance that no share of any secret lands on another. */
export function noCollisionChance(cellCount: number, secretCount: number, shares: number): number {
  return survivalBound(cellCount, secretCount, { shares, threshold: shares });
}

/** VAST's equation 6: a lower bound on the chance that every secret keeps its threshold of shares. */
export function survivalBound(cellCount: number, secretCount: number, { shares, threshold }: Sharing): number {
  let logChance = 0;
  for (let secret = 0; secret < secretCount; secret++) {
    for (let share = 0; share < shares; share++) {
      logChance += Math.log1p(-Math.min(1, (secret * threshold + share) / cellCount));
    }
  }
  return Math.exp(logChance);
}

/** The chance that one secret falls below its threshold when, before it is read, others write to random cells. */
export function secretLossChance(cellCount: number, writtenCells: number, { shares, threshold }: Sharing): number {
  const hitChance = -Math.expm1(writtenCells * Math.log1p(-1 / cellCount));
  let chance = 0;
  for (let kept = 0, ways = 1; kept < threshold; ways *= (shares - kept) / ++kept) {
    chance += ways * (1 - hitChance) ** kept * hitChance ** (shares - kept);
  }
  return chance;
}

/** The most secrets that keep each one's chance of loss within `risk`, if each writes to `cellsPerSecret` cells. */
export function safeSecretCount(cellCount: number, cellsPerSecret: number, sharing: Sharing, risk: number): number {
  let safe = 0;
  let unsafe = Math.floor(cellCount / sharing.shares) + 1;
  while (unsafe - safe > 1) {
    const count = Math.floor((safe + unsafe) / 2);
    if (secretLossChance(cellCount, (count - 1) * cellsPerSecret, sharing) <= risk) safe = count;
    else unsafe = count;
  }
  return safe;
}
