import type { Token } from '../../stores/store.js';
import { tokenChain } from '../codec/keys.js';
import { type Head, openHead, type Version } from './head.js';
import { allSettled, type Holder, type Holders } from './holders.js';
import { DRAFT_SEAT, HEAD_LINKS, HEAD_SEATS } from './placement.js';

const STORE_SEATS = [...Array(HEAD_SEATS).keys(), DRAFT_SEAT];
const MEMBER_SEATS = [0, DRAFT_SEAT];

/** An object at a link of the name's chain. Without a head it is torn, damaged or not ours. */
export interface Sighting {
  readonly holder: Holder;
  readonly token: Token;
  readonly link: Buffer;
  readonly head: Head | null;
}

export interface Found {
  readonly version: Version;
  readonly sightings: readonly Sighting[];
}

export interface Survey {
  /** Oldest first. */
  readonly versions: readonly Found[];
  /** The newest version that is not a draft. */
  readonly current: Found | undefined;
  readonly debris: readonly Sighting[];
  readonly freeLink: Buffer | undefined;
}

export async function lookAt(holder: Holder, nameKey: Buffer, link: Buffer, seat: number): Promise<Sighting | null> {
  const token = holder.tokenAt(link, seat);
  const object = await holder.get(token);
  return object && { holder, token, link, head: object.length > 0 ? await openHead(nameKey, token, object) : null };
}

async function lookAround(holders: Holders, nameKey: Buffer, link: Buffer): Promise<Sighting[]> {
  const looks = [...holders.stores, ...(await holders.nearest(link))].flatMap((holder) =>
    (holder.isMember ? MEMBER_SEATS : STORE_SEATS).map((seat) => lookAt(holder, nameKey, link, seat)),
  );
  return (await allSettled(looks)).filter((sighting) => sighting !== null);
}

/** Asks the same of every holder whether or not the name is there. */
export async function survey(holders: Holders, nameKey: Buffer): Promise<Survey> {
  const links = tokenChain(nameKey, HEAD_LINKS);
  const all = (await allSettled(links.map((link) => lookAround(holders, nameKey, link)))).flat();
  const byKey = new Map<string, Found>();
  for (const sighting of all) {
    if (!sighting.head) continue;
    const { version } = sighting.head;
    const key = version.bodyKey.toString('hex');
    const known = byKey.get(key);
    // One finished head is proof that the whole body was durable.
    const best = known?.version.content ? known.version : version;
    byKey.set(key, { version: best, sightings: [...(known?.sightings ?? []), sighting] });
  }
  const versions = [...byKey.values()].sort(
    ({ version: left }, { version: right }) =>
      left.generation - right.generation || left.bodyKey.compare(right.bodyKey),
  );
  return {
    versions,
    current: versions.findLast(({ version }) => version.content),
    debris: all.filter(({ head }) => !head),
    freeLink: links.find((link) => all.every((sighting) => sighting.link !== link)),
  };
}
