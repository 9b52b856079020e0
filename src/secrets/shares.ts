/**
 * A secret as cells. Each holds the sealed secret and one Shamir share of the random key that seals it.
 * Nothing in a cell can be checked without that key, so fewer cells than the threshold cannot tell a
 * right passphrase from a wrong one.
 */

import { ctr, gcm } from '@noble/ciphers/aes.js';
import { combine, split } from 'shamir-secret-sharing';
import { randomBytes } from '../../stores/system-random.js';
import { KEY_BYTES, TAG_BYTES } from '../codec/codec.js';
import { derive } from '../codec/keys.js';
import { FORMAT_VERSION, requireKnownVersion } from '../codec/label.js';
import { CELL_BYTES, SHARING } from './placement.js';

export const MAX_SECRET_BYTES = 4000;

const NONCE_BYTES = 16;
/** The key, then zeros by which a right combination is known. */
const SHARE_BYTES = KEY_BYTES + 16;
const SEALED_AT = NONCE_BYTES + SHARE_BYTES;
const AT = { version: 0, serial: 2, sizeBytes: 8, value: 10 } as const;
const ALL_COORDINATES = 255;

export interface Edition {
  /** Of two editions of a secret, the one with the higher serial is the later. */
  readonly serial: number;
  readonly value: Buffer;
}

export interface Recovered extends Edition {
  /** The indexes of the cells that are whole. */
  readonly intact: readonly number[];
}

function maskShare(secretKey: Buffer, nonce: Buffer, share: Uint8Array): Uint8Array {
  return ctr(derive(secretKey, 'secret share', nonce), new Uint8Array(16)).encrypt(share);
}

/** `start` is the cell's nonce and masked share, which the seal thereby covers. */
function sealOf(dataKey: Buffer, shareIndex: number, start: Buffer): ReturnType<typeof gcm> {
  return gcm(derive(dataKey, 'secret seal', Buffer.of(shareIndex), start), new Uint8Array(12));
}

export async function toCells(secretKey: Buffer, { serial, value }: Edition): Promise<Buffer[]> {
  const record = Buffer.alloc(CELL_BYTES - SEALED_AT - TAG_BYTES);
  record.writeUInt16BE(FORMAT_VERSION, AT.version);
  record.writeUIntBE(serial, AT.serial, 6);
  record.writeUInt16BE(value.length, AT.sizeBytes);
  value.copy(record, AT.value);
  const dataKey = randomBytes(KEY_BYTES);
  // The library picks coordinates at random and appends them. Keeping the shares at 1, 2, 3 and so on
  // lets a cell omit its coordinate, which would be a byte that is not uniform.
  const shares = await split(new Uint8Array(Buffer.concat([dataKey], SHARE_BYTES)), ALL_COORDINATES, SHARING.threshold);
  shares.sort((left, right) => (left[SHARE_BYTES] as number) - (right[SHARE_BYTES] as number));
  return shares.slice(0, SHARING.shares).map((share, shareIndex) => {
    const nonce = randomBytes(NONCE_BYTES);
    const start = Buffer.concat([nonce, maskShare(secretKey, nonce, share.subarray(0, SHARE_BYTES))]);
    return Buffer.concat([start, sealOf(dataKey, shareIndex, start).encrypt(record)]);
  });
}

function* subsets<Item>(items: readonly Item[], size: number): Generator<Item[]> {
  if (size === 0) yield [];
  else {
    for (const [index, item] of items.entries()) {
      for (const rest of subsets(items.slice(index + 1), size - 1)) yield [item, ...rest];
    }
  }
}

function openCell(dataKey: Buffer, cell: Buffer, shareIndex: number): Buffer | null {
  try {
    return Buffer.from(sealOf(dataKey, shareIndex, cell.subarray(0, SEALED_AT)).decrypt(cell.subarray(SEALED_AT)));
  } catch {
    return null;
  }
}

/** Null if too few of the cells hold shares under this key. */
export async function fromCells(secretKey: Buffer, cells: readonly Buffer[]): Promise<Recovered | null> {
  const shares = cells.map((cell, shareIndex) => {
    const share = maskShare(secretKey, cell.subarray(0, NONCE_BYTES), cell.subarray(NONCE_BYTES, SEALED_AT));
    return Uint8Array.of(...share, shareIndex + 1);
  });
  for (const subset of subsets(shares, SHARING.threshold)) {
    const combined = await combine(subset);
    if (combined.subarray(KEY_BYTES).some((byte) => byte !== 0)) continue;
    const dataKey = Buffer.from(combined.subarray(0, KEY_BYTES));
    const records = cells.map((cell, shareIndex) => openCell(dataKey, cell, shareIndex));
    const record = records.find((opened) => opened !== null);
    if (!record) continue;
    requireKnownVersion(record.readUInt16BE(AT.version), 'The secret');
    return {
      serial: record.readUIntBE(AT.serial, 6),
      value: record.subarray(AT.value, AT.value + record.readUInt16BE(AT.sizeBytes)),
      intact: records.flatMap((opened, shareIndex) => (opened ? shareIndex : [])),
    };
  }
  return null;
}
