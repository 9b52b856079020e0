import { isKind } from '../errors.js';
import type { Job } from '../job.js';
import type { Stripe } from '../keylist/stripes.js';
import type { Holder } from '../pool/holder.js';
import type { Replica } from '../replica/replica.js';
import type { Context } from '../stripes/context.js';
import type { StripeCache } from '../stripes/reading/cache.js';
import type { Scatter } from '../stripes/writing/scatter.js';
import { inParallel } from '../turns.js';
import { spareUnits } from './census.js';

const STRIPES_AT_ONCE = 8;

export interface FillInParts {
  readonly cache: Pick<StripeCache, 'readAside'>;
  readonly replica: Pick<Replica, 'commit'>;
  readonly scatter: Pick<Scatter, 'fillIn' | 'hasRoom'>;
}

/**
 * Completes stripes where they lie. A move needs all the stores of a stripe at once, and disks that take turns
 * offsite are never all there.
 */
export class FillIn {
  constructor(
    private readonly context: Context,
    private readonly parts: FillInParts,
  ) {}

  /** Returns how many of these stripes have gained a unit. */
  async run(ids: readonly number[], { signal }: Job): Promise<number> {
    const { stripes } = this.context.keyList;
    const wanted = ids.filter((id) => this.assignHolders(id));
    // The pool must know of each unit before it is put.
    if (wanted.length > 0) await this.parts.replica.commit();
    let filled = 0;
    await inParallel(wanted, STRIPES_AT_ONCE, async (id) => {
      signal?.throwIfAborted();
      const stripe = stripes.get(id);
      const links = stripe ? await this.fill(stripe) : [];
      const now = stripes.get(id);
      if (links.length === 0 || !now || now.draw !== stripe?.draw) return;
      stripes.put({
        ...now,
        holders: now.holders.map((holder, link) => (links.includes(link) ? Math.abs(holder) : holder)),
      });
      filled++;
    });
    return filled;
  }

  private async fill(stripe: Stripe): Promise<number[]> {
    const plain = Buffer.allocUnsafe(stripe.sizeBytes);
    try {
      await this.parts.cache.readAside(stripe, [{ at: 0, into: plain }], 'pool');
    } catch (error) {
      if (isKind(error, 'unreadable')) return [];
      throw error;
    }
    return this.parts.scatter.fillIn(stripe, plain, this.owing(stripe));
  }

  /** By link: the holders that lack their unit and would take it. */
  private owing({ holders, n }: Stripe): Map<number, Holder> {
    const { pool } = this.context;
    const lacking = holders.slice(0, n).map((id, link) => [link, pool.holders.get(-id)] as const);
    return new Map(lacking.flatMap(([link, holder]) => (holder && this.takes(holder) ? [[link, holder]] : [])));
  }

  private takes(holder: Holder): boolean {
    return this.context.pool.isStaying(holder) && this.parts.scatter.hasRoom(holder);
  }

  /** Gives the links that were never put a holder that lacks them. False if no unit can be added. */
  private assignHolders(id: number): boolean {
    const { keyList, pool } = this.context;
    const stripe = keyList.stripes.get(id);
    if (!stripe?.iv || spareUnits(this.context, stripe) < 0 || !keyList.extents.isUsed(id)) return false;
    const used = new Set(
      stripe.holders
        .slice(0, stripe.n)
        .flatMap((one) => pool.holders.get(Math.abs(one)) ?? [])
        .map((holder) => pool.domainOf(holder)),
    );
    const holders = stripe.holders.map((one, link) => {
      const isFree = (holder: Holder): boolean =>
        holder.member === null && this.takes(holder) && !used.has(pool.domainOf(holder));
      const holder = one === 0 && link < stripe.n ? [...pool.holders.values()].find(isFree) : undefined;
      if (holder) used.add(pool.domainOf(holder));
      return holder ? -holder.id : one;
    });
    if (holders.some((one, link) => one !== stripe.holders[link])) keyList.stripes.put({ ...stripe, holders }, 'chore');
    return this.owing({ ...stripe, holders }).size > 0;
  }
}
