import type { Token } from '../../stores/store.js';
import { placementFraction } from '../codec/keys.js';
import type { Holder } from './holder.js';
import type { Pool } from './pool.js';
import type { PoolStore } from './pool-store.js';

export interface Candidate {
  /** Any bytes that tell it from the others. */
  readonly name: Buffer;
  readonly weight: number;
}

/** Weighted rendezvous hashing: a keyed order in which each comes first in proportion to its weight. */
export function rank<T extends Candidate>(chainSeed: Buffer, candidates: readonly T[]): T[] {
  return candidates
    .map((one) => ({ one, score: -Math.log(placementFraction(chainSeed, one.name)) / one.weight }))
    .sort((a, b) => a.score - b.score)
    .map(({ one }) => one);
}

async function memberFor(
  pool: Pool,
  store: PoolStore,
  token: Token,
  fits: (holder: Holder) => boolean,
): Promise<Holder | undefined> {
  const keys = await store
    .store()
    .then(({ swarm }) => swarm?.nearest(token))
    .catch(() => undefined);
  for (const key of keys ?? []) {
    const holder = pool.member(store, key);
    if (holder.nextProbeMs === 0) await pool.probe(holder);
    if (fits(holder)) return holder;
  }
  return store.holders.find(fits);
}

export interface Vacancies {
  /** By domain. Higher goes first, and one that is not listed has 0. */
  readonly precedence: ReadonlyMap<string, number>;
  takes(holder: Holder, forDecoy: boolean): boolean;
  /** Called as soon as a holder is chosen for a link, so that no other stripe counts on the same room. */
  take(holder: Holder, link: number): void;
}

/**
 * A holder for each token: n in distinct failure domains, then the decoys. If too few take writes the
 * last units, which are parity, get none. Nor does a decoy that does not fit.
 */
export async function place(
  pool: Pool,
  chainSeed: Buffer,
  tokens: readonly Token[],
  n: number,
  vacancies: Vacancies,
): Promise<(Holder | undefined)[]> {
  const candidates = [...pool.stores.values()]
    .filter(({ entry }) => !entry.leaving)
    .flatMap((store) =>
      Array.from({ length: store.isSwarm ? n : 1 }, (_, seat) => ({
        store,
        name: Buffer.from(`${store.id}/${seat}`),
        weight: store.entry.weight,
      })),
    );
  const chosen: Holder[] = [];
  const domains = new Set<string>();
  const fits = (holder: Holder): boolean => vacancies.takes(holder, false) && !domains.has(pool.domainOf(holder));
  const precedenceOf = ({ store: { isSwarm, holders } }: { store: PoolStore }): number =>
    (!isSwarm && holders[0] && vacancies.precedence.get(pool.domainOf(holders[0]))) || 0;
  for (const { store } of rank(chainSeed, candidates).sort((a, b) => precedenceOf(b) - precedenceOf(a))) {
    if (chosen.length === n) break;
    const token = tokens[chosen.length] as Token;
    const holder = store.isSwarm ? await memberFor(pool, store, token, fits) : store.holders.find(fits);
    if (!holder) continue;
    vacancies.take(holder, chosen.length);
    chosen.push(holder);
    domains.add(pool.domainOf(holder));
  }
  return withDecoys(chainSeed, tokens, n, chosen, vacancies);
}

/** The same for holders that were chosen already. */
export function withDecoys(
  chainSeed: Buffer,
  tokens: readonly Token[],
  n: number,
  chosen: readonly (Holder | undefined)[],
  vacancies: Vacancies,
): (Holder | undefined)[] {
  return tokens.map((_, link) => {
    if (link < n) return chosen[link];
    const holder = chosen[Math.floor(placementFraction(chainSeed, Buffer.of(link)) * chosen.length)];
    if (!holder || !vacancies.takes(holder, true)) return undefined;
    vacancies.take(holder, link);
    return holder;
  });
}
