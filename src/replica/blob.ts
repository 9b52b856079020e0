/**
 * A blob is a stream of bytes in stripes, found from one short reference. If it takes several stripes,
 * the list of their IVs is stored as a blob in turn. A reader asks around for each unit.
 * Its spare is another blob: that list again, and then the XOR of each group of stripes.
 */
import type { Token } from '../../stores/store.js';
import { capacityBytes, type Geometry, MAX_UNITS, payloadBytes } from '../codec/codec.js';
import { maskWithLocationKey, tokenChain, unitKey } from '../codec/keys.js';
import { codec } from '../codec/select.js';
import type { Fields, Value } from '../codec/values.js';
import { isKind, ScarfsError } from '../errors.js';
import type { Placement } from '../keylist/stripes.js';
import type { Holder } from '../pool/holder.js';
import { MAX_LINKS } from '../stripes/draws.js';

const IV_BYTES = 32;
const STRIPES_IN_GROUP = 16;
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

function stripesAtOnce(geometry: Geometry, wanted = 0): number {
  return Math.min(Math.max(16, wanted), Math.ceil(BYTES_AT_ONCE / capacityBytes(geometry)));
}

function addInto(sum: Buffer, bytes: Buffer): Buffer {
  for (let at = 0; at < bytes.length; at++) sum[at] = (sum[at] as number) ^ (bytes[at] as number);
  return sum;
}

export class BlobWriter {
  sizeBytes = 0;
  private parts: Buffer[] = [];
  private heldBytes = 0;
  private readonly placements: Placement[] = [];
  private readonly sums: Buffer[] = [];

  /** `store` puts one stripe durably, always under the same location key and geometry. */
  constructor(
    private readonly geometry: Geometry,
    private readonly store: (plain: Buffer) => Promise<Placement>,
    /** So many stripes are put together if memory allows, for a guard's batch. */
    private readonly batchStripes = 0,
  ) {}

  /** `bytes` must stay as they are. */
  async write(bytes: Buffer): Promise<void> {
    this.parts.push(bytes);
    this.heldBytes += bytes.length;
    this.sizeBytes += bytes.length;
    const batchBytes = stripesAtOnce(this.geometry, this.batchStripes) * capacityBytes(this.geometry);
    while (this.heldBytes >= batchBytes) await this.drain(batchBytes);
  }

  /** All that was written, if it is this short. Nothing was stored then. */
  inline(limitBytes: number): Buffer | null {
    return this.sizeBytes <= limitBytes ? Buffer.concat(this.parts) : null;
  }

  /** Something must have been written. The index and the spare go in one batch: a stripe that is put alone shows its units. */
  async finish(): Promise<[blob: BlobRef, spare: BlobRef]> {
    await this.drain(this.heldBytes);
    const ivs = this.placements.length > 1 ? this.ivs() : [];
    const refs = [this.seal(), this.storeAside([...ivs, ...this.sums])] as const;
    await Promise.allSettled(refs);
    return Promise.all(refs);
  }

  /** The same without a spare. */
  async finishBare(): Promise<BlobRef> {
    await this.drain(this.heldBytes);
    return this.seal();
  }

  private ivs(): Buffer[] {
    return this.placements.map(({ iv }) => iv as Buffer);
  }

  /** Call when all stripes are stored. */
  private async seal(): Promise<BlobRef> {
    const [only, second] = this.placements;
    if (only && !second)
      return { ...only, iv: only.iv as Buffer, links: only.holders.length, sizeBytes: this.sizeBytes };
    return { ...(await this.storeAside(this.ivs())), sizeBytes: this.sizeBytes };
  }

  private async storeAside(parts: readonly Buffer[]): Promise<BlobRef> {
    const blob = new BlobWriter(this.geometry, this.store, this.batchStripes);
    await blob.write(Buffer.concat(parts));
    return blob.finishBare();
  }

  private async drain(sizeBytes: number): Promise<void> {
    const held = this.parts.length === 1 ? (this.parts[0] as Buffer) : Buffer.concat(this.parts);
    this.parts = [held.subarray(sizeBytes)];
    this.heldBytes -= sizeBytes;
    const capacity = capacityBytes(this.geometry);
    const storing: Promise<Placement>[] = [];
    for (let at = 0; at < sizeBytes; at += capacity) {
      const plain = held.subarray(at, Math.min(sizeBytes, at + capacity));
      const group = Math.floor((this.placements.length + storing.length) / STRIPES_IN_GROUP);
      const sum = this.sums[group];
      this.sums[group] = sum ? addInto(sum, plain) : Buffer.from(plain);
      storing.push(this.store(plain));
    }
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

export async function findUnit(source: BlobSource, token: Token, key: Buffer): Promise<Buffer | null> {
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

async function readWhole(source: BlobSource, ref: BlobRef, onStripe: OnStripe): Promise<Buffer> {
  const parts: Buffer[] = [];
  for await (const part of readBlob(source, ref, onStripe)) parts.push(part);
  return Buffer.concat(parts);
}

type OnStripe = (ref: BlobRef, iv: Buffer) => void;

function countStripes(source: BlobSource, ref: BlobRef): { capacity: number; count: number } {
  const capacity = capacityBytes({ ...ref, unitSizeBytes: source.unitSizeBytes });
  return { capacity, count: Math.ceil(ref.sizeBytes / capacity) };
}

/** The IVs of the stripes that hold the blob's own bytes, in a row. */
export async function readIndex(source: BlobSource, ref: BlobRef, onStripe: OnStripe): Promise<Buffer> {
  const { count } = countStripes(source, ref);
  const ivs = count === 1 ? ref.iv : await readWhole(source, { ...ref, sizeBytes: count * IV_BYTES }, onStripe);
  for (let at = 0; at < ivs.length; at += IV_BYTES) onStripe(ref, ivs.subarray(at, at + IV_BYTES));
  return ivs;
}

/** Yields the blob's bytes in order, and tells `onStripe` of each stripe. With its spare, one in each group may be lost. */
export async function* readBlob(
  source: BlobSource,
  ref: BlobRef,
  onStripe: OnStripe,
  spareRef?: BlobRef,
): AsyncGenerator<Buffer> {
  const { capacity, count } = countStripes(source, ref);
  const indexBytes = count > 1 ? count * IV_BYTES : 0;
  let spare: Promise<Buffer> | undefined;
  const orSpare = (use: (bytes: Buffer) => Buffer | Promise<Buffer>) => async (error: unknown) => {
    if (!spareRef || !isKind(error, 'unreadable')) throw error;
    spare ??= readWhole(source, spareRef, () => undefined);
    return use(await spare);
  };
  const ivs = await readIndex(source, ref, onStripe).catch(
    orSpare((bytes) => {
      for (let at = 0; at < indexBytes; at += IV_BYTES) onStripe(ref, bytes.subarray(at, at + IV_BYTES));
      return bytes;
    }),
  );
  const stripeAt = (index: number): Promise<Buffer> =>
    readStripe(source, ref, ivs.subarray(index * IV_BYTES, (index + 1) * IV_BYTES));
  const fromGroup = async (index: number, bytes: Buffer): Promise<Buffer> => {
    const group = Math.floor(index / STRIPES_IN_GROUP);
    const sum = Buffer.concat([bytes.subarray(indexBytes + group * capacity)], capacity);
    for (let other = group * STRIPES_IN_GROUP; other < Math.min(count, (group + 1) * STRIPES_IN_GROUP); other++)
      if (other !== index) addInto(sum, await stripeAt(other));
    return sum;
  };
  const width = stripesAtOnce({ ...ref, unitSizeBytes: source.unitSizeBytes });
  for (let first = 0; first < count; first += width) {
    const stripes = Array.from({ length: Math.min(width, count - first) }, async (_, offset) => {
      const index = first + offset;
      const plain = await stripeAt(index).catch(orSpare((bytes) => fromGroup(index, bytes)));
      return plain.subarray(0, ref.sizeBytes - index * capacity);
    });
    yield* await Promise.all(stripes);
  }
}
