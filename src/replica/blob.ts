/**
 * A blob is a stream of bytes in stripes, found from one short reference. If it takes several stripes,
 * the list of their IVs is stored as a blob in turn. Holders are not recorded: a reader asks around.
 */
import type { Token } from '../../stores/store.js';
import { capacityBytes, type Geometry, MAX_UNITS, payloadBytes } from '../codec/codec.js';
import { maskWithLocationKey, tokenChain, unitKey } from '../codec/keys.js';
import { codec } from '../codec/select.js';
import type { Fields, Value } from '../codec/values.js';
import { ScarfsError } from '../errors.js';
import type { Placement } from '../keylist/stripes.js';
import type { Holder } from '../pool/holder.js';
import { MAX_LINKS } from '../stripes/draws.js';

const IV_BYTES = 32;
const BYTES_AT_ONCE = 12 * 1024 * 1024;

export interface BlobRef {
  readonly locationKey: Buffer;
  readonly iv: Buffer;
  readonly k: number;
  readonly n: number;
  readonly links: number;
  readonly sizeBytes: number;
}

export function blobToValue({ locationKey, iv, k, n, links, sizeBytes }: BlobRef): Value[] {
  return [locationKey, iv, k, n, links, sizeBytes];
}

export function readBlobRef(fields: Fields): BlobRef {
  const [locationKey, iv] = [fields.bytes(32), fields.bytes(IV_BYTES)];
  const k = fields.number(1, MAX_UNITS);
  const n = fields.number(k, MAX_UNITS);
  return { locationKey, iv, k, n, links: fields.number(n, MAX_LINKS), sizeBytes: fields.number(1) };
}

function stripesAtOnce(geometry: Geometry): number {
  return Math.min(16, Math.ceil(BYTES_AT_ONCE / capacityBytes(geometry)));
}

export class BlobWriter {
  sizeBytes = 0;
  private parts: Buffer[] = [];
  private heldBytes = 0;
  private readonly placements: Placement[] = [];

  /** `store` puts one stripe durably, always under the same location key and geometry. */
  constructor(
    private readonly geometry: Geometry,
    private readonly store: (plain: Buffer) => Promise<Placement>,
  ) {}

  /** `bytes` must stay as they are. */
  async write(bytes: Buffer): Promise<void> {
    this.parts.push(bytes);
    this.heldBytes += bytes.length;
    this.sizeBytes += bytes.length;
    const batchBytes = stripesAtOnce(this.geometry) * capacityBytes(this.geometry);
    while (this.heldBytes >= batchBytes) await this.drain(batchBytes);
  }

  /** All that was written, if it is this short. Nothing was stored then. */
  inline(limitBytes: number): Buffer | null {
    return this.sizeBytes <= limitBytes ? Buffer.concat(this.parts) : null;
  }

  /** Something must have been written. */
  async finish(): Promise<BlobRef> {
    await this.drain(this.heldBytes);
    const [only, second] = this.placements;
    if (only && !second)
      return { ...only, iv: only.iv as Buffer, links: only.holders.length, sizeBytes: this.sizeBytes };
    const index = new BlobWriter(this.geometry, this.store);
    await index.write(Buffer.concat(this.placements.map(({ iv }) => iv as Buffer)));
    return { ...(await index.finish()), sizeBytes: this.sizeBytes };
  }

  private async drain(sizeBytes: number): Promise<void> {
    const held = this.parts.length === 1 ? (this.parts[0] as Buffer) : Buffer.concat(this.parts);
    this.parts = [held.subarray(sizeBytes)];
    this.heldBytes -= sizeBytes;
    const capacity = capacityBytes(this.geometry);
    const storing: Promise<Placement>[] = [];
    for (let at = 0; at < sizeBytes; at += capacity)
      storing.push(this.store(held.subarray(at, Math.min(sizeBytes, at + capacity))));
    for (const result of await Promise.allSettled(storing)) {
      if (result.status === 'rejected') throw result.reason;
      this.placements.push(result.value);
    }
  }
}

export interface BlobSource {
  readonly unitSizeBytes: number;
  /** The holders that may have this unit. */
  candidates(token: Token): Promise<Holder[]>;
}

async function findUnit(source: BlobSource, token: Token, key: Buffer): Promise<Buffer | null> {
  let unit = Buffer.allocUnsafeSlow(source.unitSizeBytes);
  for (const holder of await source.candidates(token)) {
    try {
      if ((await holder.get(token, unit)) === 'found' && (await codec.open(unit, key))) return unit;
    } catch {
      unit = Buffer.allocUnsafeSlow(source.unitSizeBytes);
    }
  }
  return null;
}

export async function readStripe(
  source: BlobSource,
  ref: Pick<BlobRef, 'k' | 'n' | 'locationKey'>,
  iv: Buffer,
): Promise<Buffer> {
  const { k, n, locationKey } = ref;
  const geometry = { k, n, unitSizeBytes: source.unitSizeBytes };
  const size = payloadBytes(source.unitSizeBytes);
  const tokens = tokenChain(maskWithLocationKey(locationKey, iv), n);
  const known: { unitIndex: number; bytes: Buffer }[] = [];
  // A second round, for holders that failed once.
  for (let next = 0; known.length < k && next < 2 * n; ) {
    const end = Math.min(next + k - known.length, next < n ? n : 2 * n);
    const round = Array.from({ length: end - next }, (_, index) => (next + index) % n);
    next = end;
    const lacking = round.filter((link) => !known.some(({ unitIndex }) => unitIndex === link));
    await Promise.all(
      lacking.map(async (unitIndex) => {
        const unit = await findUnit(source, tokens[unitIndex] as Token, unitKey(locationKey, iv, geometry, unitIndex));
        if (unit) known.push({ unitIndex, bytes: unit.subarray(0, size) });
      }),
    );
  }
  if (known.length < k) {
    throw new ScarfsError('unreadable', `A stripe needs ${k} stores, and only ${known.length} gave a good unit.`);
  }
  const plain = Buffer.allocUnsafeSlow(k * size);
  const slots = Array.from({ length: k }, (_, unitIndex) => ({
    unitIndex,
    bytes: plain.subarray(unitIndex * size, (unitIndex + 1) * size),
  }));
  for (const { unitIndex, bytes } of known) slots[unitIndex]?.bytes.set(bytes);
  const wanted = slots.filter((slot) => !known.some(({ unitIndex }) => unitIndex === slot.unitIndex));
  if (wanted.length > 0) await codec.rebuild(geometry, known, wanted);
  return plain;
}

/** Yields the blob's bytes in order, and tells `onStripe` the chain seed of each stripe that it reads. */
export async function* readBlob(
  source: BlobSource,
  ref: BlobRef,
  onStripe: (chainSeed: Buffer) => void,
): AsyncGenerator<Buffer> {
  const geometry = { ...ref, unitSizeBytes: source.unitSizeBytes };
  const capacity = capacityBytes(geometry);
  const count = Math.ceil(ref.sizeBytes / capacity);
  const index: Buffer[] = count === 1 ? [ref.iv] : [];
  if (count > 1)
    for await (const part of readBlob(source, { ...ref, sizeBytes: count * IV_BYTES }, onStripe)) index.push(part);
  const ivs = Buffer.concat(index);
  const width = stripesAtOnce(geometry);
  for (let first = 0; first < count; first += width) {
    const stripes = Array.from({ length: Math.min(width, count - first) }, async (_, offset) => {
      const iv = ivs.subarray((first + offset) * IV_BYTES, (first + offset + 1) * IV_BYTES);
      onStripe(maskWithLocationKey(ref.locationKey, iv));
      return (await readStripe(source, ref, iv)).subarray(0, ref.sizeBytes - (first + offset) * capacity);
    });
    yield* await Promise.all(stripes);
  }
}
