/** The requests that are made only to be seen: gets of decoys, of other stripes, and cover traffic. */
import { LRUCache } from 'lru-cache';
import { payloadBytes } from '../../codec/codec.js';
import { Bystanders } from '../../guards/bystanders.js';
import { CoverClock } from '../../guards/cover.js';
import type { Stripe } from '../../keylist/stripes.js';
import type { Holder } from '../../pool/holder.js';
import { randomFraction } from '../../world.js';
import { type Context, tokensOf } from '../context.js';
import type { Budget } from './budget.js';
import type { Marks } from './marks.js';

/** Bytes to and from the stores since the volume was opened. */
export interface GuardCosts {
  decoyBytes: number;
  mixBytes: number;
  coverBytes: number;
}

/** Nobody waits for these gets, so a holder that falls this far behind is spared more. */
const MAX_GETS_PER_HOLDER = 1024;
const REMEMBERED_COMPANIES = 4096;
/** The rest of a store's budget is kept for what was really read. */
const COVER_SHARE_OF_BUDGET = 0.5;

export class Disguise {
  /** Without the decoys that were put, which `Scatter` counts. */
  readonly costs: GuardCosts = { decoyBytes: 0, mixBytes: 0, coverBytes: 0 };
  private readonly bystanders: Bystanders;
  private readonly clock: CoverClock;
  /** By draw. If a stripe came with new companions each time, it would be the one that keeps coming. */
  private readonly companies = new LRUCache<number, number[]>({ max: REMEMBERED_COMPANIES });
  private readonly underWay = new WeakMap<Holder, number>();
  /** Every get lands here at once, since nothing reads it. */
  private sink: Buffer | undefined;

  constructor(
    private readonly context: Context,
    private readonly marks: Marks,
    private readonly budget: Budget,
  ) {
    const { world, keyList, guards } = context;
    this.bystanders = new Bystanders(world, {
      from: (fromId, limit) => keyList.stripes.idsOfFiles(fromId, limit),
      end: () => keyList.counters.stripe,
    });
    this.clock = new CoverClock(world, guards.coverPerHour, guards.batchStripes);
  }

  /** Call in the same turn as these data units are asked for, so that all go out in one batch. */
  accompany(stripe: Stripe, links: readonly number[], forReader: boolean): void {
    if (!this.context.gets) return;
    this.get(stripe, this.decoysFor(stripe, links), 'decoyBytes');
    const { mixStripes } = this.context.guards;
    if (!forReader || mixStripes === 0) return;
    const company = this.companies.get(stripe.draw) ?? this.bystanders.pick(mixStripes, [stripe.id]);
    this.companies.set(stripe.draw, company);
    for (const other of this.placed(company)) {
      this.feignRead(other, links, 'mixBytes');
      // If only what was really read moved, the move would give it away.
      this.mark(other, 'mixBytes');
    }
  }

  /** With mixing on, adds others to the stripes that are about to move, up to a whole batch. */
  fillBatch(due: readonly number[], limit: number): number[] {
    const { mixStripes, batchStripes } = this.context.guards;
    if (mixStripes === 0 || due.length === 0) return [...due];
    const others = this.placed(this.bystanders.pick(Math.min(batchStripes, limit) - due.length, due));
    for (const other of others) this.mark(other, 'mixBytes');
    return [...due, ...others.map(({ id }) => id)];
  }

  /** Feigns the reads that are due. `mayMove` is false where a real read would not be followed by a move either. */
  cover(mayMove: boolean): void {
    if (!this.clock.due) return;
    const { mixStripes, batchStripes } = this.context.guards;
    const moves = mayMove && this.marks.onAccess && this.context.poolTakesWrites;
    // A mixed read is followed by a whole batch of moves, so a feigned one must be too.
    const count = moves && mixStripes > 0 ? Math.max(batchStripes, 1 + mixStripes) : 1 + mixStripes;
    while (this.clock.due) {
      const stripes = this.coverIsAffordable() ? this.placed(this.bystanders.pick(count, [])) : [];
      this.clock.spend(stripes.length || count);
      const links = stripes[0] ? this.dataLinks(stripes[0]) : [];
      for (const [index, stripe] of stripes.entries()) {
        if (index <= mixStripes) {
          const settle = this.budget.reserve();
          if (!settle) break;
          this.feignRead(stripe, links, 'coverBytes');
          settle([stripe]);
        }
        if (moves) this.mark(stripe, 'coverBytes');
      }
    }
  }

  private coverIsAffordable(): boolean {
    const { budget } = this;
    return [...this.context.pool.stores.values()].every(
      ({ id, entry }) => budget.usedBytes(id) < COVER_SHARE_OF_BUDGET * (entry.budgetBytesPerDay ?? Infinity),
    );
  }

  private placed(ids: readonly number[]): Stripe[] {
    return ids.flatMap((id) => this.context.keyList.stripes.get(id) ?? []);
  }

  private dataLinks({ sizeBytes }: Stripe): number[] {
    const length = Math.ceil(sizeBytes / payloadBytes(this.context.coding.unitSizeBytes));
    return Array.from({ length }, (_, link) => link);
  }

  /** Each decoy is fetched as often as a data unit is. */
  private decoysFor({ k, n, holders }: Stripe, links: readonly number[]): number[] {
    const decoys: number[] = [];
    for (let link = n; link < holders.length; link++)
      if (randomFraction(this.context.world) * k < links.length) decoys.push(link);
    return decoys;
  }

  private feignRead(stripe: Stripe, like: readonly number[], cost: keyof GuardCosts): void {
    const links = [...new Set(like.map((link) => link % stripe.k))];
    this.get(stripe, [...links, ...this.decoysFor(stripe, links)], cost);
  }

  /** The decoys of the move are counted as decoys. */
  private mark(stripe: Stripe, cost: keyof GuardCosts): void {
    const { keyList, coding } = this.context;
    this.marks.noteFeigned(stripe.id, () => {
      if ((keyList.stripes.get(stripe.id)?.draw ?? stripe.draw) !== stripe.draw)
        this.costs[cost] += (this.dataLinks(stripe).length + stripe.n) * coding.unitSizeBytes;
    });
  }

  private get(stripe: Stripe, links: readonly number[], cost: keyof GuardCosts): void {
    if (links.length === 0) return;
    const { context, underWay } = this;
    this.sink ??= Buffer.allocUnsafeSlow(context.coding.unitSizeBytes);
    const { sink } = this;
    for (const [link, token] of tokensOf(stripe).entries()) {
      const holder = context.pool.holders.get(stripe.holders[link] ?? 0);
      if (!links.includes(link) || !holder?.readable || (underWay.get(holder) ?? 0) >= MAX_GETS_PER_HOLDER) continue;
      const count = (change: number): unknown => underWay.set(holder, (underWay.get(holder) ?? 0) + change);
      count(1);
      this.costs[cost] += sink.length;
      // The holder notes its own failure.
      const done = (): unknown => count(-1);
      context.inBatch(() => holder.get(token, sink)).then(done, done);
    }
  }
}
