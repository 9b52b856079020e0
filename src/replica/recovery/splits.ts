/**
 * Whoever has an old copy of the home can put anchors on the recovery key's trail, for a master key and a threshold of
 * their own. So a key is believed by how many stores stand behind it, and never by what its anchors say of themselves.
 */
import type { Holder } from '../../pool/holder.js';
import type { Anchor } from '../identity.js';

/** The anchors of one master key. A holder counts once, however many it shows. */
export interface Split {
  readonly stamp: string;
  readonly threshold: number;
  readonly edition: number;
  readonly anchors: Map<Holder, Anchor>;
}

export function splitsOf(anchors: readonly (readonly [Holder, Anchor])[]): Split[] {
  const splits = new Map<string, Split>();
  for (const [holder, anchor] of anchors) {
    const { stamp, threshold, edition } = anchor;
    const name = `${stamp} ${threshold} ${edition}`;
    const split = splits.get(name) ?? { stamp, threshold, edition, anchors: new Map() };
    splits.set(name, split);
    if (!split.anchors.has(holder)) split.anchors.set(holder, anchor);
  }
  return [...splits.values()].sort((a, b) => b.anchors.size - a.anchors.size);
}

/** The holders that show `other` and not `split`. One that shows both is in the middle of a change of key. */
export function dissenters(split: Split, other: Split): Holder[] {
  return [...other.anchors.keys()].filter((holder) => !split.anchors.has(holder));
}

/** A swarm can make up members, so against a store outside of it they are one. */
export function countStores(holders: readonly Holder[]): number {
  return holders.length - Math.max(0, holders.filter(({ member }) => member !== null).length - 1);
}

function weightAgainst({ anchors }: Split, dissenter: Holder): number {
  return dissenter.member === null ? countStores([...anchors.keys()]) : anchors.size;
}

/** Those that say, against `split`, that the volume needs more stores than stand behind it. */
export function objectionsTo(split: Split, all: readonly Split[]): Split[] {
  return all.filter((other) =>
    dissenters(split, other).some((holder) => other.threshold > weightAgainst(split, holder)),
  );
}

export function namesOf(holders: Iterable<Holder>): string {
  return [...holders]
    .map(({ site }) => site.name)
    .sort()
    .join(', ');
}
