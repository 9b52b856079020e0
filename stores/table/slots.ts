/** Units in the slots of an open table. Whoever puts or deletes holds its lock. */
import { randomBytes, randomInt } from 'node:crypto';
import { promisify } from 'node:util';
import type { GetResult, Token } from '../store.js';
import { faultOf } from '../store.js';
import {
  bucketAt,
  bucketCount,
  candidateBuckets,
  emptiestBucket,
  type Run,
  STAMP_BYTES,
  segmentsOf,
} from './layout.js';
import { freeSlots, newStamp, taggedSlots } from './stamps.js';
import type { TableFile } from './table-file.js';

/** Buckets are nearly level, so a few of each segment tell its load. */
const SAMPLED_BUCKETS = 128;

const noise = promisify(randomBytes);

interface Bucket extends Run {
  /** Empty if they cannot be read, so that no slot here is found or taken. */
  readonly stamps: Buffer;
}

interface Slot {
  readonly stampOffset: number;
  readonly offset: number;
}

async function readBucket(file: TableFile, run: Run): Promise<Bucket> {
  const stamps = Buffer.allocUnsafe(run.slotCount * STAMP_BYTES);
  return { ...run, stamps: (await file.read(stamps, run.stampsOffset)) ? stamps : Buffer.alloc(0) };
}

function readCandidates(file: TableFile, token: Token): Promise<Bucket[]> {
  return Promise.all(candidateBuckets(file.header, file.header.salt, token).map((run) => readBucket(file, run)));
}

function slotAt({ header }: TableFile, bucket: Run, slotIndex: number): Slot {
  return {
    stampOffset: bucket.stampsOffset + slotIndex * STAMP_BYTES,
    offset: bucket.slotsOffset + slotIndex * header.slotBytes,
  };
}

function slotsHolding(file: TableFile, buckets: readonly Bucket[], token: Token): (Slot & { sizeBytes: number })[] {
  return buckets.flatMap((bucket) =>
    taggedSlots(file.header.salt, token, bucket.stamps).map(({ slotIndex, sizeBytes }) => ({
      ...slotAt(file, bucket, slotIndex),
      sizeBytes,
    })),
  );
}

function takeFreeSlot(file: TableFile, buckets: readonly Bucket[], ownerKey: Buffer): Slot {
  const emptiest = emptiestBucket(
    buckets.map((bucket) => {
      const free = freeSlots(file.header.salt, ownerKey, bucket.stamps);
      return { ...bucket, free, freeCount: free.length };
    }),
  );
  if (emptiest) return slotAt(file, emptiest, emptiest.free[randomInt(emptiest.freeCount)] as number);
  const advice = `Make it larger with "scarfs table grow ${file.path} --size SIZE"`;
  throw faultOf('full', `The table ${file.path}`, `is too full. ${advice}.`);
}

export async function getUnit(file: TableFile, token: Token, into: Buffer): Promise<GetResult> {
  const buckets = await readCandidates(file, token);
  const [slot] = slotsHolding(file, buckets, token);
  if (!slot) return buckets.every(({ stamps }) => stamps.length > 0) ? 'absent' : 'damaged';
  return slot.sizeBytes === into.length && (await file.read(into, slot.offset)) ? 'found' : 'damaged';
}

export async function putUnit(file: TableFile, ownerKey: Buffer, token: Token, unit: Buffer): Promise<void> {
  const { salt, slotBytes } = file.header;
  const buckets = await readCandidates(file, token);
  const slot = slotsHolding(file, buckets, token)[0] ?? takeFreeSlot(file, buckets, ownerKey);
  // The whole slot changes, so that two copies of the table do not show the unit's size.
  const fill = unit.length < slotBytes ? await noise(slotBytes - unit.length) : null;
  await file.write(fill ? Buffer.concat([unit, fill]) : unit, slot.offset);
  await file.write(newStamp(salt, ownerKey, token, unit.length), slot.stampOffset);
}

/** The stamp goes last, so that a delete that is cut short can be repeated. */
export async function deleteUnits(file: TableFile, tokens: readonly Token[]): Promise<void> {
  const found = await Promise.all(
    tokens.map(async (token) => slotsHolding(file, await readCandidates(file, token), token)),
  );
  for (const slot of found.flat()) {
    await file.write(await noise(file.header.slotBytes), slot.offset);
    await file.write(randomBytes(STAMP_BYTES), slot.stampOffset);
  }
}

/** Exact for a small table, and estimated from evenly spaced buckets for a large one. */
export async function countUsedSlots(file: TableFile, ownerKey: Buffer): Promise<number> {
  const { salt, slotBytes } = file.header;
  let used = 0;
  for (const segment of segmentsOf(file.header)) {
    const length = Math.min(SAMPLED_BUCKETS, bucketCount(segment));
    const indexes = Array.from({ length }, (_, index) => Math.floor((index * bucketCount(segment)) / length));
    const buckets = await Promise.all(indexes.map((index) => readBucket(file, bucketAt(segment, slotBytes, index))));
    const seen = buckets.reduce((sum, { slotCount }) => sum + slotCount, 0);
    const free = buckets.reduce((sum, { stamps }) => sum + freeSlots(salt, ownerKey, stamps).length, 0);
    used += Math.ceil(((seen - free) * segment.slotCount) / seen);
  }
  return used;
}
