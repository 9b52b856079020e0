/**
 * Stores that were put back to an older state lack what was written since. A stripe that has only moved since is
 * still on them, where an older cut says: a move keeps a stripe's id and its bytes.
 */

import type { Token } from '../../../stores/store.js';
import { unitKey } from '../../codec/keys.js';
import { isKind } from '../../errors.js';
import type { KeyList } from '../../keylist/keylist.js';
import { ANYWHERE } from '../../keylist/queues.js';
import { isStream } from '../../keylist/shares.js';
import type { Stripe } from '../../keylist/stripes.js';
import { heldUnits, Role } from '../../keylist/stripes.js';
import type { Holder } from '../../pool/holder.js';
import { tokensOf } from '../../stripes/context.js';
import { inParallel } from '../../turns.js';
import { findUnit } from '../blob.js';
import type { Cut, Head } from '../head.js';
import { newestFirst } from '../head.js';
import { kinshipOf } from '../lineage.js';
import type { Party } from './discovery.js';
import { stripesIn } from './load.js';

const STRIPES_AT_ONCE = 16;
const MAX_OLDER_CUTS = 4;

/** The stripes that files need and that the stores at hand cannot give, with the units that they lack marked as missing. */
export interface Shortfall {
  /** Too few of their holders were given. */
  readonly elsewhere: Stripe[];
  /** Enough were given, but some are behind and lack their units. */
  readonly missing: Stripe[];
  /** Whether others were found where an older cut has them, so that the key-list differs from its own cut. */
  readonly hasPutBack: boolean;
  /** Whether the writer had found out that some stripe has too few units. */
  readonly hasKnownLoss: boolean;
  /** By holder that is behind: the generation of its newest head. */
  readonly behind: Record<number, number>;
}

/** Has the key-list say that a stripe is where it was before it moved. */
export function putBack({ garbage, stripes, counters, shares }: KeyList, moved: Stripe, old: Stripe): void {
  const unitsOf = (stripe: Stripe): [number, Token][] =>
    tokensOf(stripe).map((token, link) => [Math.abs(stripe.holders[link] ?? 0), token]);
  for (const [holder, token] of unitsOf(old)) for (const id of [holder, ANYWHERE]) garbage.cancel(id, token);
  for (const [holder, token] of unitsOf(moved)) garbage.add({ holder, token, cut: counters.cut, dueMs: 1 });
  if (isStream(old.owner)) shares.noteDiscarded(old.owner, counters.cut);
  stripes.put(old);
}

/** What this state has deleted may be all there is of a lost file, so it is left to a prune. */
export function keepOlderStates({ state, garbage }: KeyList, behind: Shortfall['behind']): void {
  state.set('olderStates', { ...behind, ...state.get('olderStates') });
  for (const row of [...garbage.all()]) if (row.holder in behind) garbage.remove(row);
}

export class Salvage {
  /** The stores at hand by the key-list's numbers, each with the first draw that it may lack. */
  private readonly given = new Map<number, { holder: Holder; fromDraw: number }>();
  /** Members of a swarm that are no keepers have not been asked. */
  private readonly assumed = new Set<number>();
  private readonly behind: Shortfall['behind'] = {};

  constructor(
    private readonly keyList: KeyList,
    private readonly party: Party,
    private readonly cut: Cut,
    private readonly headsOn: ReadonlyMap<Holder, readonly Head[]>,
    /** Set if the stores may lack units though they have this cut: a writer gives its heads to those that were put back. */
    doubtsFromDraw = Number.POSITIVE_INFINITY,
  ) {
    for (const { id, storeId, member } of keyList.holders.rows()) {
      const store = party.stores.find((one) => one.id === storeId);
      const holder = member === null ? store?.keepers[0] : undefined;
      const [newest] = (holder && headsOn.get(holder)?.toSorted(newestFirst)) ?? [];
      const isBehind = (newest?.cut.number ?? 0) < cut.number;
      if (newest && isBehind) this.behind[id] = newest.generation;
      const fromDraw = Math.min(doubtsFromDraw, isBehind ? (newest?.cut.floor ?? 0) : doubtsFromDraw);
      if (holder) this.given.set(id, { holder, fromDraw });
      else if (store) this.assumed.add(id);
    }
  }

  async run(): Promise<Shortfall> {
    const { stripes, extents } = this.keyList;
    const [elsewhere, missing] = [[] as Stripe[], new Map<number, Stripe>()];
    await inParallel(stripes.placed(), STRIPES_AT_ONCE, async (stripe) => {
      const { k, n, draw } = stripe;
      const atHand = stripe.holders.slice(0, n).filter((id) => this.given.has(id) || this.assumed.has(id));
      const doubted = atHand.filter((id) => draw >= (this.given.get(id)?.fromDraw ?? Number.POSITIVE_INFINITY));
      if (stripe.role === Role.replica || atHand.length - doubted.length >= k || !extents.isUsed(stripe.id)) return;
      const isSure = (id: number): boolean => atHand.includes(id) && !doubted.includes(id);
      const found = atHand.length < k ? null : await this.checked(stripe);
      if (!found) elsewhere.push({ ...stripe, holders: stripe.holders.map((id) => (isSure(id) ? id : -Math.abs(id))) });
      else if (heldUnits(found) < k) missing.set(stripe.id, found);
    });
    const lacked = missing.size;
    for (const cut of missing.size > 0 ? this.olderCuts() : []) {
      const older = await stripesIn(this.party, cut, new Set(missing.keys())).catch((error: unknown) =>
        isKind(error, 'unreadable') ? [] : Promise.reject(error),
      );
      await inParallel(older, STRIPES_AT_ONCE, async (old) => {
        const [found, moved] = [await this.checked(old), missing.get(old.id) as Stripe];
        if (heldUnits(found) >= found.k && missing.delete(old.id)) putBack(this.keyList, moved, found);
      });
    }
    const hasKnownLoss = elsewhere.some(({ id, k }) => heldUnits(stripes.get(id) as Stripe) < k);
    return {
      behind: this.behind,
      hasKnownLoss,
      elsewhere,
      missing: [...missing.values()],
      hasPutBack: missing.size < lacked,
    };
  }

  /** A fork uses the same ids for other bytes. */
  private olderCuts(): Cut[] {
    const cuts = [...this.headsOn.values()]
      .flat()
      .sort(newestFirst)
      .map(({ cut }) => cut);
    const isOlder = (cut: Cut): boolean =>
      cut.number < this.cut.number && kinshipOf(this.keyList, this.cut, cut) === 'ancestor';
    return [...new Map(cuts.filter(isOlder).map((cut) => [cut.number, cut])).values()].slice(0, MAX_OLDER_CUTS);
  }

  /** The stripe with every unit marked as missing that the stores at hand do not give. */
  private async checked(stripe: Stripe): Promise<Stripe> {
    const { unitSizeBytes } = this.party;
    const holders = tokensOf(stripe).map(async (token, link) => {
      const id = Math.abs(stripe.holders[link] ?? 0);
      const holder = this.given.get(id)?.holder;
      const key = unitKey(stripe.locationKey, stripe.iv as Buffer, { ...stripe, unitSizeBytes }, link);
      return holder && (await findUnit({ unitSizeBytes, candidates: async () => [holder] }, token, key)) ? id : 0 - id;
    });
    return { ...stripe, holders: await Promise.all(holders) };
  }
}
