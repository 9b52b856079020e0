import { createHash } from 'node:crypto';
import { ScarfsError } from '../errors.js';
import { isAllowedCost, type KdfCost, SALT_BYTES } from './passphrase.js';

/** Of every structure but labels, heads and the key-list's file, which carry the volume's format. */
export const FORMAT_VERSION = 1;
export const LATEST_FORMAT = 2;
export const STORE_ID_BYTES = 16;
const MIN_UNIT_BYTES = 4096;
export const MAX_UNIT_BYTES = 4 * 1024 * 1024;

const MAGIC = Buffer.from('scarfs');
const BODY_BYTES = 52;
const CHECK_BYTES = 4;

/** The one object in a store that is in the clear. */
export interface Label {
  /** By default 1. */
  readonly format?: number;
  readonly storeId: Buffer;
  readonly unitSizeBytes: number;
  readonly salt: Buffer;
  readonly cost: KdfCost;
}

export function requireKnownVersion(version: number, subject: string, latest = FORMAT_VERSION): void {
  if (version > latest) {
    throw new ScarfsError(
      'newer-format',
      `${subject} has format ${version}, and this scarfs reads up to ${latest}. Upgrade scarfs; nothing was changed.`,
    );
  }
  if (version < 1) throw new ScarfsError('damaged', `${subject} is damaged: it has no format version.`);
}

export function isAllowedUnitSize(sizeBytes: number): boolean {
  return sizeBytes >= MIN_UNIT_BYTES && sizeBytes <= MAX_UNIT_BYTES && sizeBytes % 1024 === 0;
}

/** Tells a damaged label from a wrong passphrase. It proves nothing about who wrote it. */
function checksum(body: Buffer): Buffer {
  return createHash('sha256').update(body).digest().subarray(0, CHECK_BYTES);
}

export function encodeLabel({ format = 1, storeId, unitSizeBytes, salt, cost }: Label): Buffer {
  const body = Buffer.alloc(BODY_BYTES);
  MAGIC.copy(body, 0);
  body.writeUInt16BE(format, 6);
  storeId.copy(body, 8);
  salt.copy(body, 24);
  body.writeUInt32BE(cost.memoryKiB, 40);
  body.writeUInt32BE(cost.passes, 44);
  body.writeUInt32BE(unitSizeBytes, 48);
  return Buffer.concat([body, checksum(body)]);
}

export function decodeLabel(bytes: Buffer, subject = 'The label'): Label {
  const damaged = (why: string): ScarfsError => new ScarfsError('damaged', `${subject} is damaged: ${why}.`);
  if (bytes.length < 8 || !bytes.subarray(0, 6).equals(MAGIC)) throw damaged('it was not written by scarfs');
  // Every format ends its label this way, so that a flipped bit is not taken for a later version.
  if (!checksum(bytes.subarray(0, -CHECK_BYTES)).equals(bytes.subarray(-CHECK_BYTES)))
    throw damaged('its checksum is wrong');
  requireKnownVersion(bytes.readUInt16BE(6), subject, LATEST_FORMAT);
  if (bytes.length !== BODY_BYTES + CHECK_BYTES) throw damaged('it has the wrong length');
  const cost = { memoryKiB: bytes.readUInt32BE(40), passes: bytes.readUInt32BE(44) };
  const unitSizeBytes = bytes.readUInt32BE(48);
  if (!isAllowedCost(cost)) throw damaged('its KDF cost is out of bounds');
  if (!isAllowedUnitSize(unitSizeBytes)) throw damaged('its unit size is out of bounds');
  return {
    format: bytes.readUInt16BE(6),
    storeId: bytes.subarray(8, 8 + STORE_ID_BYTES),
    salt: bytes.subarray(24, 24 + SALT_BYTES),
    cost,
    unitSizeBytes,
  };
}

/** The label that differs from these bytes in one of them, and whose checksum holds. Null if there is none. */
export function mendLabel(bytes: Buffer): Label | null {
  const mended = Buffer.from(bytes);
  for (let at = 0; bytes.length === BODY_BYTES + CHECK_BYTES && at < bytes.length; at++) {
    for (let value = 0; value < 256; value++) {
      mended[at] = value;
      if (checksum(mended.subarray(0, BODY_BYTES)).equals(mended.subarray(BODY_BYTES))) return decodeLabel(mended);
    }
    mended[at] = bytes.readUInt8(at);
  }
  return null;
}

/** Where a label that cannot be read has its store's id. */
export function idIn(damaged: Buffer | null): Buffer {
  return Buffer.concat([damaged?.subarray(8) ?? Buffer.alloc(0)], STORE_ID_BYTES);
}
