/** Finds pins on the stores of a party, with no key-list to say what should be there. */

import type { Holder } from '../../pool/holder.js';
import { ignoreStoreError } from '../../pool/holder.js';
import { inParallel } from '../../turns.js';
import type { Head } from '../head.js';
import { headsIn, headTrail } from '../head.js';
import type { Anchor } from '../identity.js';
import { noticeFor, readAnchor } from '../identity.js';
import type { FoundPin, SearchOptions, Trail } from '../trail.js';
import { getPin, PROBES_AT_ONCE, search } from '../trail.js';
import type { Party } from './discovery.js';

/** The pins at the foot of a trail on every keeper that answers, damaged ones included. */
export async function pinsByKeeper(
  party: Pick<Party, 'keepers' | 'unitSizeBytes'>,
  trail: Trail,
  options?: SearchOptions,
): Promise<Map<Holder, FoundPin[]>> {
  const found = new Map<Holder, FoundPin[]>();
  for (let round = 0; round < 3; round++) {
    const keepers = (await party.keepers()).filter((holder) => !found.has(holder));
    const searches = keepers.map((holder) =>
      search(holder, trail, party.unitSizeBytes, options).then(
        (pins) =>
          found.set(
            holder,
            pins.filter(({ level }) => level === 0),
          ),
        ignoreStoreError,
      ),
    );
    await Promise.all(searches);
  }
  return found;
}

/** The records of a trail on every keeper that answers. */
export async function recordsOn(party: Pick<Party, 'keepers' | 'unitSizeBytes'>, trail: Trail): Promise<FoundPin[]> {
  return [...(await pinsByKeeper(party, trail)).values()].flat().filter(({ record }) => record);
}

/** The heads on each keeper. If there are none, it looks behind markers that may be lost. */
export async function findHeads(party: Party, masterKey: Buffer, hard: boolean): Promise<Map<Holder, Head[]>> {
  const trail = headTrail(masterKey);
  for (let blindLevel = 0; ; blindLevel++) {
    const pins = await pinsByKeeper(party, trail, { twins: true, blindLevel });
    const heads = new Map([...pins].map(([holder, found]) => [holder, headsIn(found)]));
    if (!hard || blindLevel === trail.levels - 1 || [...heads.values()].flat().length > 0) return heads;
  }
}

/** The twins of anchors on one holder, under each of these editions and of the first `numbers` numbers. */
export async function findTwinAnchors(
  party: Party,
  holder: Holder,
  trail: Trail,
  editions: readonly number[],
  numbers: number,
): Promise<Anchor[]> {
  const places = editions.flatMap((edition) =>
    Array.from({ length: numbers }, (_, index) => [edition, index + 1] as const),
  );
  const anchors: Anchor[] = [];
  await inParallel(places, PROBES_AT_ONCE, async ([number, id]) => {
    const site = { id, identity: holder.identity, get: holder.get.bind(holder) };
    const pin = await getPin(
      site,
      { trail, level: 0, number, twin: 'numbered' },
      Buffer.allocUnsafeSlow(party.unitSizeBytes),
    );
    if (pin?.record) anchors.push(readAnchor(pin.record, number));
  }).catch(ignoreStoreError);
  return anchors;
}

/** The holders that say that the recovery key with this trail was replaced. */
export async function withNotice(
  holders: readonly Holder[],
  trailKey: string,
  unitSizeBytes: number,
): Promise<Holder[]> {
  const notices = holders.map((holder) =>
    getPin(holder, noticeFor(trailKey), Buffer.allocUnsafeSlow(unitSizeBytes)).catch(ignoreStoreError),
  );
  return (await Promise.all(notices)).flatMap((notice, index) => (notice?.record && holders[index]) || []);
}
