import type { Holder } from '../pool/holder.js';
import type { Context } from '../stripes/context.js';

/** A stripe stays where it is while a store that has one of its units is away: that unit would be of no more use. */
export function movable(
  { keyList, pool, coding }: Context,
  takes: (holder: Holder) => boolean,
): (id: number) => boolean {
  const away = [...pool.holders.values()].filter((one) => !takes(one) && pool.isStaying(one));
  if (away.length === 0) return () => true;
  const isShort = pool.countDomains([...pool.holders.values()].filter(takes)) < coding.n;
  return (id) => {
    const holders = keyList.stripes.get(id)?.holders.slice(0, coding.n) ?? [];
    return !away.some((one) => (isShort || one.member === null) && holders.includes(one.id));
  };
}
