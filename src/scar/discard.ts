import type { Token } from '../../stores/store.js';
import { realWorld, shuffle } from '../world.js';
import { Body, type Place } from './body.js';
import { stripeCount } from './head.js';
import { allSettled, type Holder, type Holders } from './holders.js';
import { batchStripes } from './placement.js';
import type { Found, Sighting } from './survey.js';

const PROBES_AT_ONCE = 4;

type Target = Pick<Sighting, 'holder' | 'token'>;

/** Durable on return. A member that does not answer keeps its objects, since nobody can wait for it. */
export async function deleteObjects(targets: readonly Target[]): Promise<void> {
  const shares = new Map<Holder, Token[]>();
  for (const { holder, token } of shuffle(realWorld, [...targets])) {
    const share = shares.get(holder);
    if (share) share.push(token);
    else shares.set(holder, [token]);
  }
  const deleteShare = (holder: Holder, tokens: Token[]): Promise<void> =>
    holder.delete(tokens).catch((error: Error) => {
      if (!holder.isMember) throw error;
      holder.failure ??= error;
    });
  await allSettled([...shares].map(([holder, tokens]) => deleteShare(holder, tokens)));
}

function holdersOf({ likely, possible }: Place): readonly Holder[] {
  return likely && !likely.isMember ? [likely] : possible;
}

async function placesIn(body: Body, batch: number, endStripe = Number.POSITIVE_INFINITY): Promise<Place[]> {
  const first = batch * batchStripes(body.version);
  const length = Math.min(batchStripes(body.version), endStripe - first);
  return (await Promise.all(Array.from({ length }, (_, offset) => body.places(first + offset)))).flat();
}

/**
 * A draft does not say how far its put came. Batches are written in order, so it is the first one that
 * has no authentic unit. Counting any object would let a store that lies keep this going for ever.
 */
async function writtenStripes(body: Body, signal: AbortSignal | undefined): Promise<number> {
  const isBegun = async (batch: number): Promise<boolean> => {
    const places = await placesIn(body, batch);
    for (let start = 0; start < places.length; start += PROBES_AT_ONCE) {
      const probes = places.slice(start, start + PROBES_AT_ONCE).map((place) => body.fetch(place, place.likely));
      if ((await Promise.all(probes)).some((payload) => payload !== null)) return true;
    }
    return false;
  };
  let batch = 0;
  for (; await isBegun(batch); batch++) signal?.throwIfAborted();
  // That batch may still hold torn units and decoys.
  return (batch + 1) * batchStripes(body.version);
}

/** Goes from the last batch to the first, so that a second run finds what an interrupted one has left. */
export async function deleteStripes(body: Body, end: number, signal?: AbortSignal): Promise<void> {
  for (let batch = Math.ceil(end / batchStripes(body.version)) - 1; batch >= 0; batch--) {
    signal?.throwIfAborted();
    const places = await placesIn(body, batch, end);
    await deleteObjects(
      places.flatMap((place) => holdersOf(place).map((holder) => ({ holder, token: holder.tokenAt(place.link) }))),
    );
  }
}

/** The heads go last, since only they lead to the body. */
export async function discard(holders: Holders, found: Found, signal?: AbortSignal): Promise<void> {
  const body = new Body(holders, found);
  const { version } = found;
  const end = version.content ? stripeCount(version, version.content.sizeBytes) : await writtenStripes(body, signal);
  await deleteStripes(body, end, signal);
  holders.requireAnswers();
  await deleteObjects(found.sightings);
}
