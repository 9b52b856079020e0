import type { SamplePlaces } from '../home/history.js';
import type { Stripe } from '../keylist/stripes.js';
import type { Context } from '../stripes/context.js';
import { idsOf } from './bulk-moves.js';
import type { Selection } from './verifier.js';

/** Stripe ids. A round ends with the newest stripe that it began with, or a growing volume would never start another. */
interface Span {
  readonly first: number;
  readonly last: number;
  readonly endOfRound: number;
}

function nextSpan(ids: readonly number[], count: number, [next, end]: readonly [number, number] = [0, 0]): Span {
  const at = ids.findIndex((id) => id >= next && id <= end);
  const [from, endOfRound] = at < 0 ? [0, ids.at(-1) ?? 0] : [at, end];
  return { first: ids[from] ?? 0, last: Math.min(endOfRound, ids[from + count - 1] ?? endOfRound), endOfRound };
}

/** The units that one run reads. Each holder has its own place in the round, so one that is away misses nothing. */
export class Sample implements Selection {
  readonly ids: readonly number[];
  private readonly spans: Map<number, Span>;

  private constructor(
    { pool }: Context,
    all: readonly number[],
    share: number,
    places: SamplePlaces,
    /** Of the whole volume. */
    readonly units: number,
  ) {
    const count = Math.ceil(share * all.length);
    this.spans = new Map([...pool.holders.keys()].map((holder) => [holder, nextSpan(all, count, places[holder])]));
    const spans = [...this.spans.values()];
    this.ids = all.filter((id) => spans.some(({ first, last }) => id >= first && id <= last));
  }

  static async of(context: Context, share: number, places: SamplePlaces): Promise<Sample> {
    const { keyList, pool, world } = context;
    let units = 0;
    const all = await idsOf(world, keyList.stripes.placed(), ({ holders, n }) => {
      units += holders.slice(0, n).filter((id) => pool.holders.has(Math.abs(id))).length;
      return true;
    });
    return new Sample(
      context,
      all.sort((a, b) => a - b),
      share,
      places,
      units,
    );
  }

  has({ id, holders }: Stripe, link: number): boolean {
    const span = this.spans.get(Math.abs(holders[link] ?? 0));
    return span !== undefined && id >= span.first && id <= span.last;
  }

  /** Where the next run begins. */
  placesAfter(mustRepeat: (holder: number) => boolean): SamplePlaces {
    return Object.fromEntries(
      [...this.spans].map(([holder, { first, last, endOfRound }]) => [
        holder,
        [mustRepeat(holder) ? first : last + 1, endOfRound],
      ]),
    );
  }
}
