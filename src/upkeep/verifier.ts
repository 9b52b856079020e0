import { objectName, type Token } from '../../stores/store.js';
import { drawnSeed, tokenChain } from '../codec/keys.js';
import type { Job } from '../job.js';
import type { Stripe } from '../keylist/stripes.js';
import { ignoreStoreError } from '../pool/holder.js';
import type { Publisher } from '../replica/publisher.js';
import { pinTokens } from '../shares/share-pins.js';
import { type Context, tokensOf } from '../stripes/context.js';
import type { Draws } from '../stripes/draws.js';
import type { StripeCache } from '../stripes/reading/cache.js';
import { getUnit } from '../stripes/reading/gather.js';
import { inParallel } from '../turns.js';

export interface Tally {
  stripes: number;
  units: number;
  badUnits: number;
  uncheckedUnits: number;
}

const UNITS_AT_ONCE = 80;
const MAX_PRUNED_AT_ONCE = 200_000;

/** The start of a name. A clash only keeps an object that might have gone. */
const prefixOf = (name: string): number => Number.parseInt(name.slice(0, 13), 16);

/** Checks that the stores hold what the key-list says, and records what they do not. */
export class Verifier {
  constructor(
    private readonly context: Context,
    private readonly cache: StripeCache,
    private readonly publisher: Publisher,
    private readonly draws: Draws,
  ) {}

  /** Reads every unit of every stripe. */
  async verifyAll({ onProgress, signal }: Job): Promise<Tally> {
    const { keyList } = this.context;
    const tally: Tally = { stripes: 0, units: 0, badUnits: 0, uncheckedUnits: 0 };
    const total = keyList.stripes.count();
    await inParallel(keyList.stripes.placed(), this.width(), async (stripe) => {
      signal?.throwIfAborted();
      await this.verify(stripe, () => true, tally);
      const done = ++tally.stripes;
      onProgress?.({ task: 'Verifying', done, total: Math.max(total, done), unit: 'stripes' });
    });
    return tally;
  }

  /** Reads the units that holders may have lost when they were put back to an older state. */
  async verifySuspects(signal?: AbortSignal): Promise<void> {
    const { keyList, pool } = this.context;
    for (const [id, fromDraw] of Object.entries(keyList.state.get('suspects') ?? {})) {
      const holder = pool.holders.get(Number(id));
      if (holder && !holder.readable) continue;
      const tally: Tally = { stripes: 0, units: 0, badUnits: 0, uncheckedUnits: 0 };
      await inParallel(holder ? keyList.stripes.placed(fromDraw) : [], UNITS_AT_ONCE / 2, async (stripe) => {
        signal?.throwIfAborted();
        await this.verify(stripe, (one) => one === holder?.id, tally);
      });
      const { [id]: now, ...others } = keyList.state.get('suspects') ?? {};
      if (tally.uncheckedUnits === 0 && now === fromDraw) keyList.state.set('suspects', others);
    }
  }

  /**
   * Counts the objects that this volume does not know, such as those a rollback brought back. They may
   * be somebody else's, so only `prune` deletes them.
   */
  async findUnknown(prune: boolean): Promise<number> {
    const { pool } = this.context;
    const isKnown = await this.knownNames();
    const candidates = new Map<(names: string[]) => Promise<void>, string[]>();
    let unknown = 0;
    for (const store of pool.stores.values()) {
      if (!store.holders.some((holder) => holder.readable && this.publisher.pins.knows(holder))) continue;
      const { listing } = await store.store();
      if (!listing) continue;
      const names: string[] = [];
      candidates.set(async (batch) => {
        await listing.deleteNames(batch);
        await Promise.all(store.holders.map((holder) => holder.flush(holder.incarnation).catch(ignoreStoreError)));
      }, names);
      try {
        for await (const page of listing.names()) {
          for (const name of page) if (!isKnown(name) && unknown++ < MAX_PRUNED_AT_ONCE) names.push(name);
        }
      } catch (error) {
        ignoreStoreError(error);
      }
    }
    if (unknown === 0) return 0;
    // What was written during the listing is known only now.
    const isKnownNow = await this.knownNames();
    for (const [deleteNames, names] of candidates) {
      const strangers = names.filter((name) => !isKnownNow(name));
      unknown -= names.length - strangers.length;
      if (!prune || strangers.length === 0) continue;
      await this.publisher.verify();
      await deleteNames(strangers);
    }
    return unknown;
  }

  /** A unit goes from a draw to a stripe to garbage, so looking in that order misses none. */
  private async knownNames(): Promise<(name: string) => boolean> {
    const { keyList, pool, world } = this.context;
    const prefixes: number[] = [];
    const add = (tokens: readonly Token[]): void => {
      for (const token of tokens) prefixes.push(prefixOf(objectName(token)));
    };
    for (const holder of pool.holders.values()) add(this.publisher.pins.tokensOn(holder));
    for (const [, share] of keyList.shares.all())
      for (const holder of pool.holders.values()) add(pinTokens(share, holder));
    for (const { key, from, to, links } of this.draws.windows) {
      for (let draw = from; draw < to; draw++) add(tokenChain(drawnSeed(key, draw), links));
    }
    let count = 0;
    for (const stripe of keyList.stripes.placed()) {
      add(tokensOf(stripe));
      if (++count % 500 === 0) await world.pause();
    }
    for (const { token } of keyList.garbage.all()) add([token]);
    const sorted = Float64Array.from(prefixes).sort();
    return (name) => {
      const prefix = prefixOf(name);
      let [low, high] = [0, sorted.length];
      while (low < high) {
        const middle = (low + high) >>> 1;
        if ((sorted[middle] as number) < prefix) low = middle + 1;
        else high = middle;
      }
      return sorted[low] === prefix;
    };
  }

  private width(): number {
    const { n, unitSizeBytes } = this.context.coding;
    return Math.ceil(Math.min(UNITS_AT_ONCE, (32 * 1024 * 1024) / unitSizeBytes) / n);
  }

  private async verify(listed: Stripe, isChosen: (holder: number) => boolean, tally: Tally): Promise<void> {
    const { context } = this;
    const stripe = context.keyList.stripes.get(listed.id);
    if (!stripe) return;
    const checks = tokensOf(stripe)
      .slice(0, stripe.n)
      .map(async (token, link) => {
        if (!isChosen(Math.abs(stripe.holders[link] ?? 0))) return;
        const unit = await getUnit(context, stripe, token, link);
        if (typeof unit !== 'string') context.unitBuffers.give(unit);
        this.cache.note(stripe, link, typeof unit === 'string' ? unit : 'good');
        tally.units++;
        // A stripe that moved meanwhile may rightly have lost its old units.
        if (unit === 'bad' && context.keyList.stripes.get(stripe.id)?.draw === stripe.draw) tally.badUnits++;
        if (unit === 'unreachable') tally.uncheckedUnits++;
      });
    await Promise.all(checks);
  }
}
