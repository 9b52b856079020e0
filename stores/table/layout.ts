/**
 * Where things lie in a table, and which slots a token may take. No I/O.
 *
 * Creating a table makes its first segment and each growth appends one. A token's candidates in a
 * segment depend on that segment alone, so growing moves nothing and needs no key.
 */
import { createHmac } from 'node:crypto';
import type { Token } from '../store.js';

export const PAGE_BYTES = 4096;
/** The two copies of the header come first. */
export const FIRST_SEGMENT_OFFSET = 2 * PAGE_BYTES;
export const STAMP_BYTES = 64;
export const BUCKET_SLOTS = 64;
export const MAX_SEGMENTS = 32;
export const DEFAULT_SLOT_BYTES = 256 * 1024;

export interface Shape {
  readonly slotBytes: number;
  /** The file offset at which each segment ends. */
  readonly segmentEnds: readonly number[];
}

/** A run of slots. Their stamps lie side by side, so that one read shows them all. */
export interface Run {
  readonly stampsOffset: number;
  readonly slotsOffset: number;
  readonly slotCount: number;
}

export function isAllowedSlotSize(slotBytes: number): boolean {
  return slotBytes >= PAGE_BYTES && slotBytes <= 4 * 1024 * 1024 && slotBytes % 1024 === 0;
}

/** The end of the last segment in a file of this size. */
export function endFor(sizeBytes: number): number {
  return sizeBytes - (sizeBytes % PAGE_BYTES);
}

export function endOf({ segmentEnds }: Shape): number {
  return segmentEnds.at(-1) ?? FIRST_SEGMENT_OFFSET;
}

export function segmentsOf({ slotBytes, segmentEnds }: Shape): Run[] {
  return segmentEnds.map((end, index) => {
    const stampsOffset = segmentEnds[index - 1] ?? FIRST_SEGMENT_OFFSET;
    const slotCount = Math.max(0, Math.floor((end - stampsOffset) / (slotBytes + STAMP_BYTES)));
    return { stampsOffset, slotsOffset: end - slotCount * slotBytes, slotCount };
  });
}

export function slotCountOf(shape: Shape): number {
  return segmentsOf(shape).reduce((sum, { slotCount }) => sum + slotCount, 0);
}

export function bucketCount(segment: Run): number {
  return Math.ceil(segment.slotCount / BUCKET_SLOTS);
}

/** A segment's buckets differ in size by one slot at most. */
export function bucketAt(segment: Run, slotBytes: number, bucketIndex: number): Run {
  const smallSlots = Math.floor(segment.slotCount / bucketCount(segment));
  const largeBuckets = segment.slotCount % bucketCount(segment);
  const first = bucketIndex * smallSlots + Math.min(bucketIndex, largeBuckets);
  return {
    stampsOffset: segment.stampsOffset + first * STAMP_BYTES,
    slotsOffset: segment.slotsOffset + first * slotBytes,
    slotCount: smallSlots + (bucketIndex < largeBuckets ? 1 : 0),
  };
}

/** HMAC-SHA-256 over `scarfs/1 table LABEL`, a zero byte, the table's salt and the numbers as bytes. */
export function tableKey(key: Buffer, label: string, salt: Buffer, ...numbers: number[]): Buffer {
  return createHmac('sha256', key)
    .update(`scarfs/1 table ${label}\0`)
    .update(salt)
    .update(Buffer.from(numbers))
    .digest();
}

/** The only buckets that can hold this token's unit: two in each segment, or its only one. */
export function candidateBuckets(shape: Shape, salt: Buffer, token: Token): Run[] {
  return segmentsOf(shape).flatMap((segment, segmentIndex) => {
    const count = bucketCount(segment);
    if (count === 1) return [segment];
    const draw = tableKey(token, 'buckets', salt, segmentIndex);
    const first = draw.readUIntBE(0, 6) % count;
    const second = (first + 1 + (draw.readUIntBE(6, 6) % (count - 1))) % count;
    return [first, second].map((bucketIndex) => bucketAt(segment, shape.slotBytes, bucketIndex));
  });
}

/** The candidate that a put takes. Always taking the emptiest keeps all buckets nearly level. */
export function emptiestBucket<Bucket extends { slotCount: number; freeCount: number }>(
  candidates: readonly Bucket[],
): Bucket | null {
  const freeShare = (bucket: Bucket | null): number => (bucket ? bucket.freeCount / bucket.slotCount : 0);
  return candidates.reduce<Bucket | null>(
    (best, bucket) => (freeShare(bucket) > freeShare(best) ? bucket : best),
    null,
  );
}
