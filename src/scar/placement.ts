/** Where the objects of a name go. Pure, so that experiments can run it without stores. */
import { scarStripeSeed, tokenChain } from '../codec/keys.js';

export const OBJECT_BYTES = 256 * 1024;
export const MAX_DECOYS = 32;
/** The links of a name's chain at which heads may stand, which bounds the skipping of occupied ones. */
export const HEAD_LINKS = 4;
/** A store has no identity here, so the heads at one link take different seats to get different names. */
export const HEAD_SEATS = 16;
/** Apart from the others, since a finished head that was torn over its draft would leave the body unrecorded. */
export const DRAFT_SEAT = HEAD_SEATS;

const BATCH_OBJECTS = 128;

export interface Layout {
  readonly k: number;
  readonly n: number;
  /** For each stripe. */
  readonly decoys: number;
  /** Each column below this is one store, for every stripe. The others are members of a swarm. */
  readonly storeColumns: number;
}

/** The place of one object of a stripe. */
export interface Site {
  readonly link: Buffer;
  /** Also the index of the unit, unless this is a decoy. */
  readonly column: number;
  readonly isDecoy: boolean;
}

/** The n units in order, then the decoys. */
export function stripeSites(bodyKey: Buffer, stripe: number, { n, decoys }: Pick<Layout, 'n' | 'decoys'>): Site[] {
  return tokenChain(scarStripeSeed(bodyKey, stripe), n + decoys).map((link, index) => ({
    link,
    column: index < n ? index : link.readUInt32BE(28) % n,
    isDecoy: index >= n,
  }));
}

/** Gives each link the nearest holder that no earlier link has, or undefined if there is none. */
export function distinctHolders<Holder>(rankings: readonly (readonly Holder[])[]): (Holder | undefined)[] {
  const taken = new Set<Holder>();
  return rankings.map((ranking) => {
    const holder = ranking.find((candidate) => !taken.has(candidate));
    if (holder !== undefined) taken.add(holder);
    return holder;
  });
}

/** The number of stripes whose objects are shuffled together. A batch is durable before the next begins. */
export function batchStripes({ n, decoys }: Layout): number {
  return Math.max(2, Math.floor(BATCH_OBJECTS / (n + decoys)));
}
