import type { Extent } from '../keylist/extent.js';
import { heldUnits, type Stripe } from '../keylist/stripes.js';
import type { Context } from './context.js';

/** A smaller chunk would save less than the look costs, and tie its file to another's pack. */
const LEAST_SHARED_BYTES = 256;

/** Whether all that is known of a stripe says that a new one would be no safer. */
function isWhole(context: Context, stripe: Stripe): boolean {
  const { keyList, pool } = context;
  if (heldUnits(stripe) < stripe.n) return false;
  const suspects = keyList.state.get('suspects') ?? {};
  const ids = stripe.holders.slice(0, stripe.n);
  if (ids.some((id) => !pool.holders.has(id) || stripe.draw >= (suspects[id] ?? Number.POSITIVE_INFINITY)))
    return false;
  const inReach = ids.filter((id) => pool.holders.get(id)?.givesUnits).length;
  if (inReach === stripe.n) return true;
  // While the pool takes no writes, new bytes wait in the journal, where they can be read.
  return context.poolTakesWrites && inReach >= Math.max(stripe.k, pool.writableDomains());
}

/**
 * Extents for a file's range at `start` that point to a chunk which the volume has already, or null. They must be added
 * before anything is awaited. A stripe that is not whole is passed over, so writing a file again mends it.
 */
export function findShared(
  context: Context,
  chunk: { readonly name: Buffer; readonly start: number; readonly sizeBytes: number },
  ino: number,
  mayUse: (stripe: Stripe) => boolean = () => true,
): Extent[] | null {
  const { keyList, coding } = context;
  if (chunk.sizeBytes < LEAST_SHARED_BYTES) return null;
  return keyList.chunks.find(chunk.name, chunk.sizeBytes, chunk.start, (extent) => {
    const stripe = keyList.stripes.get(extent.stripe);
    if (!stripe || !mayUse(stripe) || (!coding.pack && stripe.owner !== ino)) return false;
    return stripe.iv === null || isWhole(context, stripe);
  });
}
