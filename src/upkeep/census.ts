import type { Stripe } from '../keylist/stripes.js';
import type { Health } from '../reports.js';
import type { Context } from '../stripes/context.js';

export interface Census {
  stripes: number;
  degradedStripes: number;
  unreadableStripes: number;
  redundancyLeft: number;
  unitsByStore: Map<string, number>;
}

/** How many failure domains could give a unit of this stripe now, beyond the k that it needs. */
export function spareUnits({ pool }: Context, { holders, k, n }: Stripe): number {
  const present = holders
    .slice(0, n)
    .flatMap((id) => pool.holders.get(id) ?? [])
    .filter(({ readable }) => readable);
  return present.length < k ? present.length - k : Math.max(0, pool.countDomains(present) - k);
}

/** Goes by the key-list and by which stores answer. It reads no unit. */
export async function takeCensus(
  context: Context,
  onShort: (stripe: Stripe, spare: number) => void = () => undefined,
): Promise<Census> {
  const { keyList, pool, coding, world } = context;
  const answering = pool.countDomains(pool.keepers().filter(({ readable }) => readable));
  const redundancyLeft = Math.min(coding.n, answering) - coding.k;
  const census: Census = {
    stripes: 0,
    degradedStripes: 0,
    unreadableStripes: 0,
    redundancyLeft,
    unitsByStore: new Map(),
  };
  for (const stripe of keyList.stripes.placed()) {
    const spare = spareUnits(context, stripe);
    census.redundancyLeft = Math.min(census.redundancyLeft, spare);
    if (spare < stripe.n - stripe.k) {
      census[spare < 0 ? 'unreadableStripes' : 'degradedStripes']++;
      onShort(stripe, spare);
    }
    for (const { site } of stripe.holders.flatMap((id) => pool.holders.get(id) ?? [])) {
      census.unitsByStore.set(site.storeId, (census.unitsByStore.get(site.storeId) ?? 0) + 1);
    }
    if (++census.stripes % 2000 === 0) await world.pause();
  }
  return census;
}

export function healthOf(context: Context, census: Census): Health {
  const { pool, coding } = context;
  if (census.redundancyLeft < 0) return 'unreadable';
  const short = census.degradedStripes > 0 || census.redundancyLeft < coding.n - coding.k;
  return short || pool.troubled().length > 0 || hasSuspects(context) ? 'degraded' : 'safe';
}

export function hasSuspects(context: Context): boolean {
  return Object.keys(context.keyList.state.get('suspects') ?? {}).length > 0;
}
