import { payloadBytes } from '../codec/codec.js';
import { LOST, type Stored, storedBytes } from '../keylist/extent.js';
import type { Alike, Stripe } from '../keylist/stripes.js';
import { Role } from '../keylist/stripes.js';
import type { Condition, Findings } from '../reports.js';
import type { Context } from '../stripes/context.js';
import type { Unchecked } from './verifier.js';

/** In a large swarm hardly two stripes are alike. */
const MAX_GROUPS = 50_000;

export interface Census {
  stripes: number;
  degradedStripes: number;
  unreadableStripes: number;
  redundancyLeft: number;
  /** The same, without the stores whose units have yet to be checked. Negative if something depends on them. */
  provenLeft: number;
  unitsByStore: Map<string, number>;
  /** The stripes with bytes that files need and that cannot be read. */
  unreadable: Findings;
}

/** How many failure domains could give a unit of this stripe now, beyond the k that it needs. */
export function spareUnits({ pool }: Context, { holders, k, n }: Pick<Stripe, 'holders' | 'k' | 'n'>): number {
  const present = holders
    .slice(0, n)
    .flatMap((id) => pool.holders.get(id) ?? [])
    .filter(({ givesUnits }) => givesUnits);
  return present.length < k ? present.length - k : Math.max(0, pool.countDomains(present) - k);
}

/** For a stripe that cannot be rebuilt now. Bytes whose own data units are there can still be read. */
export function conditionsIn(
  { pool, coding }: Context,
  stripe: Stripe,
  unchecked: readonly number[] = [],
): (bytes: Stored) => Condition {
  const size = payloadBytes(coding.unitSizeBytes);
  const holders = stripe.holders.slice(0, stripe.n).map((id) => pool.holders.get(id));
  // A store that does not answer proves nothing, for as long as it is in the pool.
  const kept = holders.map((holder) => holder !== undefined);
  const inReach = holders.map((holder, link) => holder?.givesUnits && !unchecked.includes(link));
  return (bytes) => {
    const [at, length] = [bytes.at, storedBytes(bytes)];
    const own = <T>(links: readonly T[]): T[] => links.slice(Math.floor(at / size), Math.ceil((at + length) / size));
    if (own(inReach).every(Boolean)) return 'atRisk';
    return own(kept).every(Boolean) || kept.filter(Boolean).length >= stripe.k ? 'outOfReach' : 'lost';
  };
}

function markedLost({ keyList }: Context): Findings {
  return new Map(keyList.extents.isUsed(LOST) ? [[LOST, () => 'lost']] : []);
}

/** Goes by the stripes that are known to lack units, so it is quick. */
export function findLost(context: Context): Findings {
  const { extents, stripes } = context.keyList;
  const findings = markedLost(context);
  for (const stripe of stripes.short()) {
    const conditionOf = spareUnits(context, stripe) < 0 ? conditionsIn(context, stripe) : null;
    if (conditionOf && extents.inStripe(stripe.id).some((extent) => conditionOf(extent) === 'lost'))
      findings.set(stripe.id, conditionOf);
  }
  return findings;
}

/** Null if some of them are out of reach, and so must be looked at one by one. */
async function groupWhole(context: Context): Promise<Alike[] | null> {
  const groups: Alike[] = [];
  for (const page of context.keyList.stripes.whole()) {
    const isOutOfReach = page.some((group) => group.role !== Role.replica && spareUnits(context, group) < 0);
    if (isOutOfReach || groups.push(...page) > MAX_GROUPS) return null;
    await context.world.pause();
  }
  return groups;
}

/** Goes by the key-list and by which stores answer. It reads no unit, and does not count on those `unchecked`. */
export async function takeCensus(
  context: Context,
  unchecked?: Unchecked,
  onAtRisk?: (stripe: Stripe) => void,
): Promise<Census> {
  const { keyList, pool, coding, world } = context;
  const answering = pool.countDomains(pool.keepers().filter(({ givesUnits }) => givesUnits));
  const suspects = new Set(Object.keys(keyList.state.get('suspects') ?? {}).map(Number));
  const proven = pool.countDomains(pool.keepers().filter(({ id, givesUnits }) => givesUnits && !suspects.has(id)));
  const census: Census = {
    stripes: 0,
    degradedStripes: 0,
    unreadableStripes: 0,
    redundancyLeft: Math.min(coding.n, answering) - coding.k,
    provenLeft: suspects.size > 0 && answering >= coding.k ? proven - coding.k : coding.n,
    unitsByStore: new Map(),
    unreadable: markedLost(context),
  };
  const countUnits = (stripe: Pick<Stripe, 'holders' | 'k' | 'n' | 'role'>, count: number): void => {
    const { holders } = stripe;
    if (suspects.size > 0 && stripe.role !== Role.replica && spareUnits(context, stripe) >= 0) {
      const spare = spareUnits(context, { ...stripe, holders: holders.map((id) => (suspects.has(id) ? -id : id)) });
      census.provenLeft = Math.min(census.provenLeft, spare);
    }
    for (const { site } of holders.flatMap((id) => pool.holders.get(id) ?? []))
      census.unitsByStore.set(site.storeId, (census.unitsByStore.get(site.storeId) ?? 0) + count);
    census.stripes += count;
  };
  const groups = unchecked || onAtRisk ? null : await groupWhole(context);
  for (const group of groups ?? []) {
    const spare = spareUnits(context, group);
    const isDegraded = spare < group.n - group.k && (group.role !== Role.replica || group.k > 1);
    if (isDegraded) census.degradedStripes += group.count;
    if (isDegraded || group.role !== Role.replica)
      census.redundancyLeft = Math.min(census.redundancyLeft, Math.max(0, spare));
    countUnits(group, group.count);
  }
  for (const stripe of groups ? keyList.stripes.notWhole() : keyList.stripes.placed()) {
    const links = unchecked?.get(stripe.id)?.links;
    const spare = spareUnits(
      context,
      links ? { ...stripe, holders: stripe.holders.map((id, link) => (links.includes(link) ? 0 : id)) } : stripe,
    );
    // The replica's copies are counted by keeper. The home can write the replica anew, so it is never lost.
    const isReplica = stripe.role === Role.replica;
    if (spare < stripe.n - stripe.k && (isReplica ? stripe.k > 1 : keyList.extents.isUsed(stripe.id))) {
      const conditionOf = spare < 0 && !isReplica ? conditionsIn(context, stripe, links) : null;
      const isUnreadable =
        conditionOf && keyList.extents.inStripe(stripe.id).some((extent) => conditionOf(extent) !== 'atRisk');
      census.redundancyLeft = Math.min(census.redundancyLeft, isUnreadable ? spare : Math.max(0, spare));
      census[isUnreadable ? 'unreadableStripes' : 'degradedStripes']++;
      if (isUnreadable) census.unreadable.set(stripe.id, conditionOf);
      else onAtRisk?.(stripe);
    } else if (!isReplica) census.redundancyLeft = Math.min(census.redundancyLeft, stripe.n - stripe.k);
    countUnits(stripe, 1);
    if (census.stripes % 2000 === 0) await world.pause();
  }
  return census;
}
