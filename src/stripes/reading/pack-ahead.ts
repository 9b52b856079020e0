import { payloadBytes } from '../../codec/codec.js';
import { Role, type Stripe } from '../../keylist/stripes.js';
import type { Context } from '../context.js';

const MAX_AHEAD_BYTES = 8 * 1024 * 1024;
/** The stripes of large files lie between the packs of a tree. */
const MAX_ID_GAP = 64;

/**
 * Reads ahead across files. A tree that is read in the order it was written goes through its packs unit
 * by unit, though no one file is long enough to show it.
 */
export class PackAhead {
  private last = { id: 0, link: 0 };
  private unitsInOrder = 0;
  private aheadToId = 0;

  constructor(
    private readonly context: Context,
    private readonly fetch: (pack: Stripe) => void,
  ) {}

  noteRead(pack: Stripe, at: number): void {
    const { keyList, coding, capacityBytes } = this.context;
    const { id } = pack;
    const link = Math.floor(at / payloadBytes(coding.unitSizeBytes));
    const { last } = this;
    if (id === last.id && link <= last.link) return;
    this.last = { id, link };
    const follows =
      id === last.id || (link === 0 && last.link === pack.k - 1 && id > last.id && id <= last.id + MAX_ID_GAP);
    if (!follows) [this.unitsInOrder, this.aheadToId] = [0, 0];
    // Whatever is fetched moves, so a reader must go through two packs before it gets a third unasked.
    const packsInOrder = Math.floor(++this.unitsInOrder / pack.k);
    if (packsInOrder < 2 || id === last.id) return;
    const packs = Math.min(packsInOrder, Math.ceil(MAX_AHEAD_BYTES / capacityBytes));
    for (let next = id, found = 0, gap = 0; found <= packs && gap < MAX_ID_GAP; next++) {
      const stripe = keyList.stripes.get(next);
      const isPack = stripe?.role === Role.pack && stripe.iv !== null;
      gap = isPack ? 0 : gap + 1;
      if (isPack) found++;
      if (isPack && next > this.aheadToId) {
        this.fetch(stripe);
        this.aheadToId = next;
      }
    }
  }
}
