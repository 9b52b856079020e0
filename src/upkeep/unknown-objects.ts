import { drawnSeed, tokenChain } from '../codec/keys.js';
import type { Ballast } from '../pool/ballast.js';
import { ignoreStoreError } from '../pool/holder.js';
import { NameIndex } from '../pool/name-index.js';
import type { PoolStore } from '../pool/pool-store.js';
import { listingInTime } from '../pool/time-limit.js';
import type { Publisher } from '../replica/publisher.js';
import { pinTokens } from '../shares/share-pins.js';
import type { Context } from '../stripes/context.js';
import { tokensOf } from '../stripes/context.js';
import type { Draws } from '../stripes/draws.js';

const MAX_PRUNED_AT_ONCE = 200_000;

export interface UnknownObjectParts {
  readonly ballast: Pick<Ballast, 'survey' | 'tokensOn'>;
  readonly draws: Pick<Draws, 'windows'>;
  readonly publisher: Pick<Publisher, 'pins' | 'verify'>;
}

/** Lists the stores, and compares what they hold with what the volume knows. */
export class UnknownObjects {
  constructor(
    private readonly context: Context,
    private readonly parts: UnknownObjectParts,
  ) {}

  /**
   * Counts the objects that this volume does not know, such as those a rollback brought back. They may
   * be somebody else's, so only `prune` deletes them.
   */
  async count(prune: boolean): Promise<number> {
    const { pool, keyList } = this.context;
    // What came back may yet turn out to be needed.
    if (Object.keys(keyList.state.get('olderCuts') ?? {}).length > 0) return 0;
    await this.parts.ballast.survey();
    const isKnown = await this.knownNames();
    const candidates = new Map<(names: string[]) => Promise<void>, { store: PoolStore; names: string[] }>();
    let unknown = 0;
    for (const store of pool.stores.values()) {
      if (!store.holders.some((holder) => holder.readable && !holder.hold && this.parts.publisher.pins.knows(holder)))
        continue;
      const listing = listingInTime(this.context.world, await store.store());
      if (!listing) continue;
      const names: string[] = [];
      candidates.set(
        async (batch) => {
          await listing.deleteNames(batch);
          await Promise.all(store.holders.map((holder) => holder.flush(holder.incarnation).catch(ignoreStoreError)));
        },
        { store, names },
      );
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
    for (const [deleteNames, { store, names }] of candidates) {
      const strangers = names.filter((name) => !isKnownNow(name));
      unknown -= names.length - strangers.length;
      if (!prune || strangers.length === 0) continue;
      await this.parts.publisher.verify();
      if (store.holders.every(({ hold }) => !hold)) await deleteNames(strangers);
    }
    return unknown;
  }

  /** A unit goes from a draw to a stripe to garbage, so looking in that order misses none. */
  private async knownNames(): Promise<(name: string) => boolean> {
    const { keyList, pool, world } = this.context;
    const known = new NameIndex();
    for (const holder of pool.holders.values())
      known.add([...this.parts.publisher.pins.tokensOn(holder), ...this.parts.ballast.tokensOn(holder)]);
    for (const [, share] of keyList.shares.all())
      for (const holder of pool.holders.values()) known.add(pinTokens(share, holder));
    for (const { key, from, to, links } of this.parts.draws.windows) {
      for (let draw = from; draw < to; draw++) known.add(tokenChain(drawnSeed(key, draw), links));
    }
    let count = 0;
    for (const stripe of keyList.stripes.placed()) {
      known.add(tokensOf(stripe));
      if (++count % 500 === 0) await world.pause();
    }
    for (const { token } of keyList.garbage.all()) known.add([token]);
    return (name) => known.indexOf(name) >= 0;
  }
}
