import { cutNameOf, fence, type Head, newestFirst } from './head.js';
import type { Pin, Trail } from './trail.js';

/** What one holder has of a head trail, twins aside. */
export interface TrailContents {
  readonly trail: Trail;
  readonly heads: readonly Head[];
  readonly fenceTerms: readonly number[];
}

/**
 * What writers that died before they could tidy have left, and can go before this home has put a head: heads whose cut a
 * newer one repeats, and fences from before every head that stays. `limits` are generations above which heads may yet be
 * deleted, so that a head beyond one stands in for none below it.
 */
export function spentPins({ trail, heads, fenceTerms }: TrailContents, limits: readonly number[]): Pin[] {
  const standsInFor = (newer: Head, head: Head): boolean =>
    cutNameOf(newer) === cutNameOf(head) &&
    newestFirst(newer, head) < 0 &&
    !limits.some((limit) => head.generation <= limit && limit < newer.generation);
  const spent = heads.filter((head) => heads.some((newer) => standsInFor(newer, head)));
  const terms = heads.filter((head) => !spent.includes(head)).map(({ term }) => term);
  const oldestKept = terms.length > 0 ? Math.min(...terms) - 1 : 0;
  return [
    ...spent.map(({ generation }) => ({ trail, level: 0, number: generation })),
    ...fenceTerms.filter((term) => term < oldestKept).map((term) => fence(trail, term)),
  ];
}
