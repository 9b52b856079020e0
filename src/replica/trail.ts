/**
 * A pin is a unit that can be found from a key alone. A trail is a numbered row of pins, of which only
 * the last is kept. To find it without a listing and without ever using a name twice, each base-32
 * prefix of its number has a marker: a search tries 32 names for each level.
 */
import type { Token } from '../../stores/store.js';
import { BOX_OVERHEAD_BYTES, NONCE_BYTES, seal, unseal } from '../codec/box.js';
import { pinSecrets } from '../codec/keys.js';
import { FORMAT_VERSION, requireKnownVersion } from '../codec/label.js';
import { encodeValue, Fields, type Value } from '../codec/values.js';
import type { Holder } from '../pool/holder.js';
import { inParallel } from '../turns.js';
import type { World } from '../world.js';

const RADIX = 32;
const PROBES_AT_ONCE = 16;

export interface Trail {
  readonly key: Buffer;
  readonly levels: number;
}

/** Level 0 holds the records, and the levels above it the markers. */
export interface Pin {
  readonly trail: Trail;
  readonly level: number;
  readonly number: number;
}

export interface FoundPin extends Pin {
  /** Null if an object is there that is not this pin. */
  readonly record: Fields | null;
}

export function tokenOf({ trail, level, number }: Pin, holder: Holder): Token {
  return pinSecrets(trail.key, level, number, holder.identity).token;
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

/** Not durable until the holder is flushed. */
export async function putPin(
  holder: Holder,
  pin: Pin,
  record: readonly Value[],
  unitSizeBytes: number,
  world: World,
): Promise<void> {
  const plain = Buffer.alloc(unitSizeBytes - BOX_OVERHEAD_BYTES);
  plain.set(encodeValue([FORMAT_VERSION, ...record]));
  const { token, sealKey } = pinSecrets(pin.trail.key, pin.level, pin.number, holder.identity);
  await holder.put(token, seal(sealKey(), world.randomBytes(NONCE_BYTES), plain));
}

/** Null if nothing is there. `into` has the size of a unit. */
export async function getPin(holder: Holder, pin: Pin, into: Buffer): Promise<FoundPin | null> {
  const { token, sealKey } = pinSecrets(pin.trail.key, pin.level, pin.number, holder.identity);
  const result = await holder.get(token, into);
  if (result === 'absent') return null;
  const plain = result === 'found' ? unseal(sealKey(), into) : null;
  const record = plain && Fields.of(plain, 'A record in the pool');
  if (record) requireKnownVersion(record.number(), 'The volume in these stores');
  return { ...pin, record };
}

/** Every pin of a trail on one holder. The way to `expected` is followed even if its markers are gone. */
export async function search(holder: Holder, trail: Trail, unitSizeBytes: number, expected = 0): Promise<FoundPin[]> {
  const found: FoundPin[] = [];
  const buffers: Buffer[] = [];
  let prefixes = new Set([0]);
  for (let level = trail.levels - 1; level >= 0; level--) {
    const numbers = [...prefixes].flatMap((prefix) =>
      Array.from({ length: RADIX }, (_, digit) => prefix * RADIX + digit),
    );
    prefixes = new Set([0, Math.floor(expected / RADIX ** level)]);
    await inParallel(numbers.slice(1), PROBES_AT_ONCE, async (number) => {
      const into = buffers.pop() ?? Buffer.allocUnsafeSlow(unitSizeBytes);
      const pin = await getPin(holder, { trail, level, number }, into);
      buffers.push(into);
      if (pin) found.push(pin);
      // Only an authentic marker widens the search, so a store cannot make it endless.
      if (pin?.record) prefixes.add(number);
    });
  }
  return found;
}
