import { LRUCache } from 'lru-cache';
import { MAX_UNITS, payloadBytes } from '../../codec/codec.js';
import { lostFromJournal } from '../../home/journal.js';
import { isUnmoved, type Stripe } from '../../keylist/stripes.js';
import { allOrFirstError } from '../../turns.js';
import { type Context, tokensOf } from '../context.js';
import { gather, getUnit, type Verdict } from './gather.js';

const CACHE_BYTES = 64 * 1024 * 1024;

interface Range {
  readonly at: number;
  readonly into: Buffer;
}

interface Waiter {
  /** Called the moment the unit is there. It must copy: the buffer is reused once the cache drops it. */
  take(unit: Buffer): void;
  fail(error: unknown): void;
}

export interface CacheEvents {
  /** Called when a unit turns out to be missing. */
  onDamage(): void;
  /** Brings a follower up to date. */
  catchUp(): Promise<void> | undefined;
  /** Called as data units are asked for. */
  onFetch(stripe: Stripe, links: readonly number[], forReader: boolean): void;
}

/** Reads stripes from the pool, through a cache of opened units. */
export class StripeCache {
  /** Counts the calls of `drop`, for those who keep what they made of units. */
  drops = 0;
  private readonly units: LRUCache<number, Buffer>;
  private readonly arriving = new Map<number, Waiter[]>();
  private readonly payloadBytes: number;

  constructor(
    private readonly context: Context,
    private readonly events: CacheEvents,
  ) {
    const { unitSizeBytes } = context.coding;
    this.payloadBytes = payloadBytes(unitSizeBytes);
    this.units = new LRUCache({
      maxSize: CACHE_BYTES,
      sizeCalculation: () => unitSizeBytes,
      dispose: (unit) => context.unitBuffers.give(unit),
    });
  }

  /** Fills `into` from offset `at` of the stripe. Undefined if the cache had it all. `mixes` lets a guard fetch others too. */
  read(stripe: Stripe, at: number, into: Buffer, mixes: boolean): Promise<unknown> | undefined {
    const links = this.linksFor(stripe, at, into.length);
    const waits: Promise<void>[] = [];
    this.load(stripe, links, mixes);
    for (const link of links) {
      const shift = link * this.payloadBytes - at;
      const copy = (unit: Buffer): number =>
        unit.copy(into, Math.max(0, shift), Math.max(0, -shift), this.payloadBytes);
      const cached = this.units.get(stripe.id * MAX_UNITS + link);
      if (cached) copy(cached);
      else {
        const waiters = this.arriving.get(stripe.id * MAX_UNITS + link) as Waiter[];
        waits.push(new Promise((resolve, fail) => waiters.push({ take: (unit) => resolve(void copy(unit)), fail })));
      }
    }
    return waits.length === 0 ? undefined : allOrFirstError(waits);
  }

  prefetch(stripe: Stripe, at: number, length: number, mixes: boolean): void {
    if (at + length <= stripe.sizeBytes) this.load(stripe, this.linksFor(stripe, at, length), mixes);
  }

  /**
   * Copies ranges out of a stripe and adds nothing to the cache, which belongs to readers. Returns whether anything was
   * fetched. Only the `pool` is sure to give dead bytes as they are stored now, since a move wipes them.
   */
  async readAside(stripe: Stripe, ranges: readonly Range[], from: 'anywhere' | 'pool' = 'anywhere'): Promise<boolean> {
    const { mixStripes, coverPerHour } = this.context.guards;
    // Feigned reads leave nothing here, so a move that fetched nothing would show a real one.
    const usesCache = from === 'anywhere' && mixStripes + coverPerHour === 0;
    const lacking = new Set<number>();
    const copy = (unitOf: (link: number) => Buffer | undefined): void => {
      for (const { at, into } of ranges) {
        for (const link of this.linksFor(stripe, at, into.length)) {
          const [unit, shift] = [unitOf(link), link * this.payloadBytes - at];
          if (unit) unit.copy(into, Math.max(0, shift), Math.max(0, -shift), this.payloadBytes);
          else lacking.add(link);
        }
      }
    };
    copy((link) => (usesCache ? this.units.peek(stripe.id * MAX_UNITS + link) : undefined));
    if (lacking.size === 0) return false;
    const units = await this.fetch(stripe, [...lacking], false);
    copy((link) => units.get(link));
    for (const unit of units.values()) this.context.unitBuffers.give(unit);
    return true;
  }

  /** Fetches all n units, and says whether each is good. */
  async isSound(stripe: Stripe): Promise<boolean> {
    const { context } = this;
    const checks = tokensOf(stripe)
      .slice(0, stripe.n)
      .map(async (token, link) => {
        const unit = await context.inBatch(() => getUnit(context, stripe, token, link));
        if (typeof unit !== 'string') context.unitBuffers.give(unit);
        this.note(stripe, link, typeof unit === 'string' ? unit : 'good');
        return typeof unit !== 'string';
      });
    return (await Promise.all(checks)).every(Boolean);
  }

  /** For a stripe whose dead bytes have been wiped, and must not come back with a later move. */
  forget({ id, k }: Stripe): void {
    for (let link = 0; link < k; link++) this.units.delete(id * MAX_UNITS + link);
  }

  /** Records what was learnt of one unit, unless the stripe has moved since. */
  note(seen: Stripe, link: number, verdict: Verdict): void {
    const holder = seen.holders[link] ?? 0;
    if (verdict === 'unreachable' || holder === 0 || holder > 0 === (verdict === 'good')) return;
    const { stripes, database } = this.context.keyList;
    const stripe = database.failure ? undefined : stripes.get(seen.id);
    if (!stripe || !isUnmoved(stripe, seen)) return;
    stripes.put({ ...stripe, holders: stripe.holders.with(link, -holder) }, 'chore');
    if (verdict === 'bad') this.events.onDamage();
  }

  drop(): void {
    this.units.clear();
    this.drops++;
  }

  private async fetch(stripe: Stripe, links: readonly number[], forReader: boolean): Promise<Map<number, Buffer>> {
    this.events.onFetch(stripe, links, forReader);
    return gather(this.context, stripe, links, {
      onVerdict: (link, verdict) => this.note(stripe, link, verdict),
      catchUp: this.events.catchUp,
      hasMoved: () => this.context.role === 'reader' && !isUnmoved(this.context.keyList.stripes.get(stripe.id), stripe),
    });
  }

  private linksFor(stripe: Stripe, at: number, length: number): number[] {
    if (at + length > stripe.sizeBytes) throw lostFromJournal();
    const links: number[] = [];
    for (let link = Math.floor(at / this.payloadBytes); link * this.payloadBytes < at + length; link++)
      links.push(link);
    return links;
  }

  /** Afterwards each of these units is in the cache or arriving. */
  private load(stripe: Stripe, links: readonly number[], mixes: boolean): void {
    const base = stripe.id * MAX_UNITS;
    const lacking = links.filter((link) => !this.units.has(base + link) && !this.arriving.has(base + link));
    if (lacking.length === 0) return;
    for (const link of lacking) this.arriving.set(base + link, []);
    const waitersOf = (link: number): Waiter[] => {
      const waiters = this.arriving.get(base + link) ?? [];
      this.arriving.delete(base + link);
      return waiters;
    };
    this.fetch(stripe, lacking, mixes).then(
      (units) => {
        for (const link of lacking) for (const waiter of waitersOf(link)) waiter.take(units.get(link) as Buffer);
        for (const [link, unit] of units) this.units.set(base + link, unit);
      },
      (error: unknown) => {
        for (const link of lacking) for (const waiter of waitersOf(link)) waiter.fail(error);
      },
    );
  }
}
