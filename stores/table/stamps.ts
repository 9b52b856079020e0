/**
 * Each slot has a stamp: a nonce, a mark that the owner recognises and a tag that the token's holder
 * recognises. To anybody else it is as random as a free slot's. AES serves as the keyed function,
 * one block a stamp, because one call then covers a whole bucket.
 */
import { createCipheriv } from 'node:crypto';
import type { Token } from '../store.js';
import { randomBytes } from '../system-random.js';
import { STAMP_BYTES, tableKey } from './layout.js';

const BLOCK_BYTES = 16;
const MARK_AT = 16;
const TAG_AT = 32;
/** The tag's last four bytes hide the unit's size. */
const SIZE_AT = 12;

function encryptBlocks(key: Buffer, blocks: Buffer): Buffer {
  return createCipheriv('aes-256-ecb', key, null).setAutoPadding(false).update(blocks);
}

function agree(left: Buffer, leftAt: number, right: Buffer, rightAt: number, sizeBytes: number): boolean {
  let difference = 0;
  for (let at = 0; at < sizeBytes; at++) difference |= (left[leftAt + at] as number) ^ (right[rightAt + at] as number);
  return difference === 0;
}

/** One block for each stamp. It covers nonce and mark, so a slot that no longer looks used is not found either. */
function tagPads(salt: Buffer, token: Token, stamps: Buffer): Buffer {
  const blocks = Buffer.allocUnsafe((stamps.length / STAMP_BYTES) * BLOCK_BYTES);
  for (let at = 0, to = 0; at < stamps.length; at += STAMP_BYTES - BLOCK_BYTES) {
    for (const end = to + BLOCK_BYTES; to < end; at++)
      blocks[to++] = (stamps[at] as number) ^ (stamps[at + MARK_AT] as number);
  }
  return encryptBlocks(tableKey(token, 'tag', salt), blocks);
}

export function newStamp(salt: Buffer, ownerKey: Buffer, token: Token, sizeBytes: number): Buffer {
  const stamp = randomBytes(STAMP_BYTES);
  encryptBlocks(tableKey(ownerKey, 'mark', salt), stamp.subarray(0, BLOCK_BYTES)).copy(stamp, MARK_AT);
  const tag = tagPads(salt, token, stamp);
  tag.writeInt32BE(tag.readInt32BE(SIZE_AT) ^ sizeBytes, SIZE_AT);
  tag.copy(stamp, TAG_AT);
  return stamp;
}

/** The slots of a bucket that hold this token's unit. */
export function taggedSlots(salt: Buffer, token: Token, stamps: Buffer): { slotIndex: number; sizeBytes: number }[] {
  const pads = tagPads(salt, token, stamps);
  const found = [];
  for (let slotIndex = 0; slotIndex * STAMP_BYTES < stamps.length; slotIndex++) {
    const tagAt = slotIndex * STAMP_BYTES + TAG_AT;
    const padAt = slotIndex * BLOCK_BYTES;
    if (!agree(stamps, tagAt, pads, padAt, SIZE_AT)) continue;
    found.push({ slotIndex, sizeBytes: stamps.readInt32BE(tagAt + SIZE_AT) ^ pads.readInt32BE(padAt + SIZE_AT) });
  }
  return found;
}

/** The indexes of the slots of a bucket that this owner does not use. */
export function freeSlots(salt: Buffer, ownerKey: Buffer, stamps: Buffer): number[] {
  const encrypted = encryptBlocks(tableKey(ownerKey, 'mark', salt), stamps);
  const free = [];
  for (let at = 0; at < stamps.length; at += STAMP_BYTES) {
    if (!agree(stamps, at + MARK_AT, encrypted, at, BLOCK_BYTES)) free.push(at / STAMP_BYTES);
  }
  return free;
}
