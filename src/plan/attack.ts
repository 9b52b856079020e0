/** LocationGuard's targeted attack: without the location key, stores can only be attacked at random. */
import type { Code } from './availability.js';

/** The chance that `attacked` of `stores` equal stores include more than n - k of one stripe's holders. */
export function stripeAttackChance({ k, n }: Code, stores: number, attacked: number): number {
  let byHits = [1];
  for (let placed = 0; placed < n; placed++) {
    const hitChance = (hits: number): number => Math.min(1, Math.max(0, attacked - hits) / (stores - placed));
    const before = byHits;
    byHits = [...before, 0].map((chance, hits) => {
      return chance * (1 - hitChance(hits)) + (before[hits - 1] ?? 0) * hitChance(hits - 1);
    });
  }
  return Math.min(
    1,
    byHits.slice(n - k + 1).reduce((sum, chance) => sum + chance, 0),
  );
}

/** Each stripe is placed on its own, and a file is damaged if any one is lost. */
export function fileAttackChance(stripeChance: number, stripes: number): number {
  return -Math.expm1(stripes * Math.log1p(-stripeChance)) || 0;
}
