/**
 * A pin is a unit that can be found from a key alone. A trail is a numbered row of pins, of which only
 * the last is kept. To find it without a listing and without ever using a name twice, each base-32
 * prefix of its number has a marker: a search tries 32 names for each level.
 */
import type { Token } from '../../stores/store.js';
import { BOX_OVERHEAD_BYTES, NONCE_BYTES, seal, unseal } from '../codec/box.js';
import { pinSecrets, uint64 } from '../codec/keys.js';
import { FORMAT_VERSION, LATEST_FORMAT, requireKnownVersion } from '../codec/label.js';
import { encodeValue, Fields, type Value } from '../codec/values.js';
import { ScarfsError } from '../errors.js';
import type { Holder } from '../pool/holder.js';
import { inParallel } from '../turns.js';
import type { World } from '../world.js';

export const RADIX = 32;
/** A writer leaves two or three markers on a level, even after crashes. */
const MAX_OPEN_PREFIXES = 8;
export const PROBES_AT_ONCE = 16;

export interface Trail {
  readonly key: Buffer;
  readonly levels: number;
  /** Set if strangers may have the key. They can then put any number of markers. */
  readonly isOpen?: boolean;
  /** Throws for a record at level 0 that cannot be used. With this, any such pin counts as damaged. */
  readonly check?: (record: Fields) => unknown;
}

/** Level 0 holds the records, and the levels above it the markers. */
export interface Pin {
  readonly trail: Trail;
  readonly level: number;
  readonly number: number;
  /**
   * Set for a second copy of a record, under another name. One that is `numbered` goes by the holder's number, so
   * that it can be found in a store whose label, and so whose id, is lost.
   */
  readonly twin?: 'plain' | 'numbered';
  /** The version to seal it with. A head has its volume's format, which is what stops an earlier scarfs. */
  readonly format?: number;
}

export interface FoundPin extends Pin {
  /** Null if an object is there that is not this pin. */
  readonly record: Fields | null;
}

/** All of a holder that its pins depend on. */
export type PinSite = Pick<Holder, 'id' | 'identity'>;

function secretsOf({ trail, level, number, twin }: Pin, { id, identity }: PinSite): ReturnType<typeof pinSecrets> {
  const place = twin === 'numbered' ? uint64(id) : twin ? Buffer.concat([identity, Buffer.of(1)]) : identity;
  return pinSecrets(trail.key, level, number, place);
}

export function tokenOf(pin: Pin, holder: PinSite): Token {
  return secretsOf(pin, holder).token;
}

/** From the top down, which is the order to write them in. */
export function markersFor(trail: Trail, number: number): Pin[] {
  if (number >= RADIX ** trail.levels) throw new RangeError('a trail has run out of numbers');
  const markers: Pin[] = [];
  for (let level = trail.levels - 1; level > 0; level--) {
    const prefix = Math.floor(number / RADIX ** level);
    if (prefix > 0) markers.push({ trail, level, number: prefix });
  }
  return markers;
}

/** The token and the bytes of a pin that says this. */
export function sealPin(
  holder: PinSite,
  pin: Pin,
  record: readonly Value[],
  unitSizeBytes: number,
  world: World,
): [token: Token, unit: Buffer] {
  const plain = Buffer.alloc(unitSizeBytes - BOX_OVERHEAD_BYTES);
  plain.set(encodeValue([pin.format ?? FORMAT_VERSION, ...record]));
  const { token, sealKey } = secretsOf(pin, holder);
  return [token, seal(sealKey(), world.randomBytes(NONCE_BYTES), plain)];
}

/** Null if nothing is there. `into` has the size of a unit. */
export async function getPin(holder: PinSite & Pick<Holder, 'get'>, pin: Pin, into: Buffer): Promise<FoundPin | null> {
  const { token, sealKey } = secretsOf(pin, holder);
  const result = await holder.get(token, into);
  if (result === 'absent') return null;
  const plain = result === 'found' ? unseal(sealKey(), into) : null;
  if (!plain) return { ...pin, record: null };
  const { check } = pin.trail;
  try {
    if (pin.level === 0) check?.(recordIn(plain));
    return { ...pin, record: recordIn(plain) };
  } catch (error) {
    if (!check || !(error instanceof ScarfsError)) throw error;
    return { ...pin, record: null };
  }
}

function recordIn(plain: Buffer): Fields {
  const record = Fields.of(plain, 'A record in the pool');
  requireKnownVersion(record.number(), 'The volume in these stores', LATEST_FORMAT);
  return record;
}

export interface SearchOptions {
  /** The way to this number is followed even if its markers are gone. */
  readonly expected?: number;
  /** Every marker of this level is taken to be there. */
  readonly blindLevel?: number;
  /** Whether to look for plain twins too. */
  readonly twins?: boolean;
  /** For a trail that strangers can seal pins for: a record that cannot be used counts as a damaged pin. */
  readonly lenient?: boolean;
}

/** Every pin of a trail on one holder. */
export async function search(
  holder: Holder,
  trail: Trail,
  unitSizeBytes: number,
  { expected = 0, blindLevel, twins, lenient }: SearchOptions = {},
): Promise<FoundPin[]> {
  const found: FoundPin[] = [];
  const buffers: Buffer[] = [];
  let prefixes = new Set([0]);
  for (let level = trail.levels - 1; level >= 0; level--) {
    const followed = [...prefixes]
      .sort((a, b) => a - b)
      .filter(
        (prefix, rank) =>
          !trail.isOpen || rank < MAX_OPEN_PREFIXES || prefix === Math.floor(expected / RADIX ** (level + 1)),
      );
    const numbers = followed.flatMap((prefix) => Array.from({ length: RADIX }, (_, digit) => prefix * RADIX + digit));
    prefixes = new Set([0, Math.floor(expected / RADIX ** level)]);
    const pins = numbers.slice(1).map((number): Pin => ({ trail, level, number }));
    if (level === 0 && twins) pins.push(...pins.map((pin): Pin => ({ ...pin, twin: 'plain' })));
    await inParallel(pins, PROBES_AT_ONCE, async (wanted) => {
      const into = buffers.pop() ?? Buffer.allocUnsafeSlow(unitSizeBytes);
      let pin: FoundPin | null = { ...wanted, record: null };
      try {
        pin = await getPin(holder, wanted, into);
      } catch (error) {
        if (!lenient || !(error instanceof ScarfsError)) throw error;
      }
      buffers.push(into);
      if (pin) found.push(pin);
      // Only an authentic marker widens the search, so a store cannot make it endless.
      if (pin?.record || level === blindLevel) prefixes.add(wanted.number);
    });
  }
  return found;
}
