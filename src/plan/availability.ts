/** SCAR's availability model: stores answer independently, each with the same chance. */

export interface Code {
  readonly k: number;
  readonly n: number;
}

/** The chance that from `fewest` to `most` of n stores answer. */
function answering(fewest: number, most: number, n: number, storeAvailability: number): number {
  let chance = 0;
  for (let up = 0, ways = 1; up <= most; ways *= (n - up) / ++up) {
    if (up >= fewest) chance += ways * storeAvailability ** up * (1 - storeAvailability) ** (n - up);
  }
  return Math.min(1, chance);
}

/** Summed on its own, since `1 - availability` would round a small chance away. */
export function unavailability({ k, n }: Code, storeAvailability: number): number {
  return answering(0, k - 1, n, storeAvailability);
}

/** The chance that k or more of the n stores answer. */
export function availability(code: Code, storeAvailability: number): number {
  const missed = unavailability(code, storeAvailability);
  return missed < 0.5 ? 1 - missed : answering(code.k, code.n, code.n, storeAvailability);
}

/** Keeps rounding from turning down a code that meets its target exactly. */
const TOLERANCE = 1e-9;

/** The fewest whole copies that are missed no more often than this. Null if no number will do. */
export function copiesFor(missed: number, storeAvailability: number): number | null {
  if (1 - storeAvailability <= missed) return 1;
  const copies = Math.ceil(Math.log(missed) / Math.log1p(-storeAvailability) - TOLERANCE);
  return Number.isFinite(copies) ? copies : null;
}

/** The code that takes least space and meets the target, and of those the one with fewest stores. */
export function cheapestCode(codes: readonly Code[], storeAvailability: number, target: number): Code | undefined {
  return codes
    .filter((code) => unavailability(code, storeAvailability) <= (1 - target) * (1 + TOLERANCE))
    .sort((a, b) => a.n * b.k - b.n * a.k || a.n - b.n)[0];
}

export function codesUpTo(maxStores: number): Code[] {
  const codes: Code[] = [];
  for (let n = 1; n <= maxStores; n++) for (let k = 1; k <= n; k++) codes.push({ k, n });
  return codes;
}
