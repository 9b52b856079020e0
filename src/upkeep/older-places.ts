import { Fields } from '../codec/values.js';
import { isKind, ScarfsError } from '../errors.js';
import { heldUnits, isUnmoved, type Stripe } from '../keylist/stripes.js';
import type { Holder } from '../pool/holder.js';
import { readCut } from '../replica/head.js';
import { stripesIn } from '../replica/recovery/load.js';
import { putBack } from '../replica/recovery/salvage.js';
import { type Context, tokensOf } from '../stripes/context.js';
import { getUnit } from '../stripes/reading/gather.js';
import { inParallel } from '../turns.js';

const STRIPES_AT_ONCE = 16;

function findLacking({ keyList }: Context): Map<number, Stripe> {
  const lacking = [...keyList.stripes.short()].filter(
    (one) => heldUnits(one) < one.k && keyList.extents.isUsed(one.id),
  );
  return new Map(lacking.map((stripe) => [stripe.id, stripe]));
}

/** With the units that do not come marked as missing. */
async function checked(context: Context, stripe: Stripe): Promise<Stripe> {
  const holders = tokensOf(stripe).map(async (token, link) => {
    const [unit, id] = [await getUnit(context, stripe, token, link), Math.abs(stripe.holders[link] ?? 0)];
    if (typeof unit === 'string') return 0 - id;
    context.unitBuffers.give(unit);
    return id;
  });
  return { ...stripe, holders: await Promise.all(holders) };
}

/**
 * Stores that were put back lack a stripe that has moved since, and have it where it was. Call once their units have
 * been checked. Until this has used their older cuts, they keep those and all that they name.
 */
export async function findInOlderPlaces(context: Context): Promise<void> {
  await searchOlderCuts(context);
  releaseOlderStates(context);
}

/** Whether some file needs a stripe that has too few units. */
export function lacksStripes(context: Context): boolean {
  return findLacking(context).size > 0;
}

export function releaseOlderStates(context: Context): void {
  const { state } = context.keyList;
  const kept = Object.entries(state.get('olderStates') ?? {});
  // What could not be found there, `recover --accept-older` may still give.
  if (kept.length === 0 || lacksStripes(context)) return;
  const isUnchecked = (id: string): boolean => id in { ...state.get('suspects'), ...state.get('olderCuts') };
  state.set('olderStates', Object.fromEntries(kept.filter(([id]) => isUnchecked(id))));
}

/** For a change that would take an older state off these holders. */
export async function requireNoOlderState(
  context: Context,
  verifier: { verifySuspects(): Promise<void> },
  what: string,
  holders: readonly Holder[] = [...context.pool.holders.values()],
): Promise<void> {
  const isKept = (): boolean => holders.some(({ id }) => id in (context.keyList.state.get('olderStates') ?? {}));
  if (isKept()) await verifier.verifySuspects();
  if (!isKept() || !lacksStripes(context)) return;
  throw new ScarfsError(
    'failed',
    `${what} would give up the older state that stores keep for lost files. Copy those out of a home made by ` +
      '`scarfs recover --accept-older`, and delete or replace them here first. `scarfs status` names them.',
  );
}

async function searchOlderCuts(context: Context): Promise<void> {
  const { keyList, pool, coding } = context;
  const noted = Object.entries(keyList.state.get('olderCuts') ?? {});
  if (noted.length === 0) return;
  const holders = [...pool.holders.values()];
  const source = {
    unitSizeBytes: coding.unitSizeBytes,
    candidates: async () => holders.filter(({ readable }) => readable),
  };
  const countOutages = (): number => holders.reduce((sum, { incarnation }) => sum + incarnation, 0);
  const [outages, suspects, lacking] = [countOutages(), keyList.state.get('suspects') ?? {}, findLacking(context)];
  for (const encoded of new Set(noted.map(([, cut]) => cut))) {
    if (lacking.size === 0) break;
    const cut = readCut(Fields.of(Buffer.from(encoded, 'base64'), 'The key-list'));
    const older = await stripesIn(source, cut, new Set(lacking.keys())).catch((error: unknown) =>
      isKind(error, 'unreadable') ? [] : Promise.reject(error),
    );
    await inParallel(older, STRIPES_AT_ONCE, async (old) => {
      const [found, moved] = [await checked(context, old), keyList.stripes.get(old.id)];
      if (heldUnits(found) < found.k || !isUnmoved(moved, lacking.get(old.id) as Stripe)) return;
      if (!isUnmoved(found, moved)) putBack(keyList, moved, found);
      lacking.delete(old.id);
    });
  }
  // A store that did not answer may have the units that were wanting.
  if (lacking.size > 0 && (countOutages() > outages || holders.some(({ readable }) => !readable))) return;
  const isDone = ([id, cut]: [string, string]): boolean =>
    !(id in suspects) && noted.some((one) => one[0] === id && one[1] === cut);
  const left = Object.entries(keyList.state.get('olderCuts') ?? {}).filter((one) => !isDone(one));
  keyList.state.set('olderCuts', Object.fromEntries(left));
}
