import { fromHex } from '../../codec/keys.js';
import { quorumOf } from '../../pool/coding.js';
import type { Holder } from '../../pool/holder.js';
import { ignoreStoreError } from '../../pool/holder.js';
import type { Context } from '../../stripes/context.js';
import { Coalesced } from '../../turns.js';
import { within } from '../../world.js';
import type { BlobSource } from '../blob.js';
import { fence, type Head, headsIn, headTrail, newestFirst } from '../head.js';
import type { Pins } from '../pins.js';
import { type FoundPin, type Pin, search, type Trail } from '../trail.js';

/**
 * A glance asks each keeper for the next head, which costs no traffic while there is none. The writer may have put
 * and deleted that one already, so a check also asks whether the last is still there. A search assumes nothing.
 */
export const Depth = { glance: 0, check: 1, search: 2 } as const;
export type Depth = (typeof Depth)[keyof typeof Depth];

/** How many numbers are tried, step by step, before the whole trail is searched. */
const NEAR = [6, 26];
const NEXT_FEW = 3;
/** A store that deletes nothing could hide the newer heads behind a number that it has missed. */
const SEARCH_EVERY_LOOKS = 100;
const SEARCH_EMPTY_EVERY_LOOKS = 16;
/** How long the other keepers are waited for, once every quorum has a member that has answered. */
const GRACE_MS = 1000;

interface Lookout {
  /** The last pin of the trail that it is taken to have. Null if it has none. */
  last: Pin | null;
  heads: Head[];
  looks: number;
  wanted: Depth;
  isAsked: boolean;
  readonly asks: Coalesced<boolean>;
}

const numbersFrom = (first: number, count: number): number[] => Array.from({ length: count }, (_, at) => first + at);

/** Keeps track of the newest head on each keeper, in as few requests as it can. */
export class HeadFinder implements BlobSource {
  /** Set when a keeper turns out to have no head any more. For the caller to clear. */
  hasLostTrail = false;
  private readonly lookouts = new WeakMap<Holder, Lookout>();
  private readonly trail: Trail;
  private turn = 0;

  constructor(
    private readonly context: Context,
    private readonly pins: Pick<Pins, 'get'>,
  ) {
    this.trail = headTrail(fromHex(context.keyList.state.require('cut').identity.masterKey));
  }

  get unitSizeBytes(): number {
    return this.context.coding.unitSizeBytes;
  }

  /** The heads of a holder that is on hold are none of this home's business. */
  keepers(): Holder[] {
    return this.context.pool.keepers().filter(({ readable, hold }) => readable && !hold);
  }

  /** Newest first. */
  found(): { holder: Holder; head: Head }[] {
    return this.keepers()
      .flatMap((holder) => this.lookoutOf(holder).heads.map((head) => ({ holder, head })))
      .sort((a, b) => newestFirst(a.head, b.head));
  }

  /** A keeper that has yet to answer the last look may hang, and is left out while there are others. */
  async candidates(): Promise<Holder[]> {
    const readable = [...this.context.pool.holders.values()].filter((holder) => holder.readable);
    const prompt = readable.filter((holder) => !this.lookouts.get(holder)?.isAsked);
    return prompt.length > 0 ? prompt : readable;
  }

  async look(depth: Depth): Promise<void> {
    const { pool, coding, world } = this.context;
    const keepers = this.keepers();
    const checked = this.nextToCheck(keepers);
    let awaited = pool.keepers().length - quorumOf(coding) + 1;
    let onEnough: () => void;
    const enough = new Promise<void>((resolve) => (onEnough = resolve));
    const asks = keepers.map(async (holder) => {
      const lookout = this.lookoutOf(holder);
      const least = checked.includes(holder) || !holder.site.remote ? Depth.check : Depth.glance;
      lookout.wanted = Math.max(lookout.wanted, depth, least) as Depth;
      if ((await lookout.asks.run()) && --awaited <= 0) onEnough();
    });
    const all = Promise.all(asks);
    await Promise.race([all, enough.then(() => within(world, GRACE_MS, all))]);
  }

  /** Whether somebody is taking the volume over from this head's writer, and may never have seen that head. */
  async isFenced({ term }: Head): Promise<boolean> {
    const holders = (await this.candidates()).filter((holder) => this.keepers().includes(holder));
    const fences = holders.map((holder) => this.pins.get(holder, fence(this.trail, term + 1)).catch(ignoreStoreError));
    return (await Promise.all(fences)).some((pin) => pin?.record);
  }

  private get ownGeneration(): number {
    return this.context.keyList.state.require('confirmed').generation;
  }

  /** A check fetches a whole unit, so remote keepers take turns. One that is behind does not count. */
  private nextToCheck(keepers: readonly Holder[]): Holder[] {
    const checked: Holder[] = [];
    while (checked.length < keepers.length) {
      const holder = keepers[this.turn++ % keepers.length] as Holder;
      checked.push(holder);
      if ((this.lookoutOf(holder).last?.number ?? 0) >= this.ownGeneration) break;
    }
    return checked;
  }

  private lookoutOf(holder: Holder): Lookout {
    const known = this.lookouts.get(holder);
    if (known) return known;
    const ask = async (): Promise<boolean> => {
      const depth = lookout.wanted;
      Object.assign(lookout, { wanted: Depth.glance, isAsked: true });
      try {
        await this.ask(holder, lookout, depth);
        return true;
      } catch (error) {
        ignoreStoreError(error);
        return false;
      } finally {
        lookout.isAsked = false;
      }
    };
    const last = this.pinAt(this.ownGeneration);
    const lookout: Lookout = {
      last,
      heads: [],
      looks: 0,
      wanted: Depth.glance,
      isAsked: false,
      asks: new Coalesced(ask),
    };
    this.lookouts.set(holder, lookout);
    return lookout;
  }

  private async ask(holder: Holder, lookout: Lookout, depth: Depth): Promise<void> {
    const { last } = lookout;
    const from = Math.max(last?.number ?? 0, this.ownGeneration);
    let found: FoundPin[] = [];
    if (++lookout.looks % (last ? SEARCH_EVERY_LOOKS : SEARCH_EMPTY_EVERY_LOOKS) > 0 && depth !== Depth.search) {
      found = await this.headsAt(holder, [from + 1]);
      if (found.length === 0 && (!last || depth === Depth.glance || (await this.pins.get(holder, last))?.record))
        return;
      found = await this.searchNear(holder, from, found);
    }
    // A search misses a head that is replaced while it runs.
    for (let tries = last ? 3 : 1; tries > 0 && found.length === 0; tries--) {
      const pins = await search(holder, this.trail, this.unitSizeBytes, { expected: from, twins: true });
      found = pins.filter(({ level, record }) => level === 0 && record);
      // An unplugged disk looks empty.
      if (found.length === 0) await holder.check();
    }
    const [top] = found.sort((a, b) => b.number - a.number || Number(!!a.twin) - Number(!!b.twin));
    lookout.last = top ? { ...this.pinAt(top.number), twin: top.twin } : null;
    lookout.heads = headsIn(found).sort(newestFirst).slice(0, 1);
    if (last && !top) this.hasLostTrail = true;
  }

  /** The last heads of the trail, if it ends soon after `from`. */
  private async searchNear(holder: Holder, from: number, known: FoundPin[]): Promise<FoundPin[]> {
    let [found, first] = [known, from];
    for (const count of NEAR) {
      if (found.length === 0) found = await this.headsAt(holder, numbersFrom(first, count));
      first += count;
    }
    for (let step = 0; step < NEXT_FEW && found.length > 0; step++) {
      const later = await this.headsAt(holder, numbersFrom((found.at(-1) as FoundPin).number + 1, NEXT_FEW));
      if (later.length === 0) return found;
      found = later;
    }
    return [];
  }

  private async headsAt(holder: Holder, numbers: readonly number[]): Promise<FoundPin[]> {
    const pins = await Promise.all(numbers.map((number) => this.pins.get(holder, this.pinAt(number))));
    return pins.flatMap((pin) => (pin?.record ? pin : []));
  }

  private pinAt(number: number): Pin {
    return { trail: this.trail, level: 0, number };
  }
}
