/** A head tells whoever knows the name and the passphrase how to find and open one version's body. */

import type { Token } from '../../stores/store.js';
import { randomBytes } from '../../stores/system-random.js';
import { capacityBytes, type Geometry, MAX_UNITS } from '../codec/codec.js';
import { scarHeadKey, uint64 } from '../codec/keys.js';
import { FORMAT_VERSION, requireKnownVersion } from '../codec/label.js';
import { codec } from '../codec/select.js';
import { ScarfsError } from '../errors.js';
import { type Layout, MAX_DECOYS, OBJECT_BYTES } from './placement.js';

const NONCE_BYTES = 32;
const RECORD_BYTES = 88;
const SEALED: Geometry = { k: 1, n: 1, unitSizeBytes: OBJECT_BYTES - NONCE_BYTES };

export interface Content {
  readonly sizeBytes: number;
  readonly digest: Buffer;
}

/** What one put made. */
export interface Version extends Layout {
  /** Orders the versions of a name. */
  readonly generation: number;
  /** Random, so no key or location of a body is ever used for another. */
  readonly bodyKey: Buffer;
  /** Null in a draft, which is written first so that what an interrupted put leaves can be found. */
  readonly content: Content | null;
}

export interface Head {
  readonly version: Version;
  /** The column of the holder that this copy was made for. */
  readonly column: number;
}

export function geometryOf({ k, n }: Layout): Geometry {
  return { k, n, unitSizeBytes: OBJECT_BYTES };
}

/** Empty content has a stripe too, so that it looks like any small one. */
export function stripeCount(layout: Layout, sizeBytes: number): number {
  return Math.max(1, Math.ceil(sizeBytes / capacityBytes(geometryOf(layout))));
}

export async function sealHead(nameKey: Buffer, token: Token, { version, column }: Head): Promise<Buffer> {
  const { k, n, decoys, storeColumns, content } = version;
  const record = Buffer.concat([
    Buffer.of(0, 0, content ? 1 : 0, k, n, decoys, storeColumns, column),
    uint64(version.generation),
    uint64(content?.sizeBytes ?? 0),
    version.bodyKey,
    content?.digest ?? Buffer.alloc(32),
  ]);
  record.writeUInt16BE(FORMAT_VERSION);
  const nonce = randomBytes(NONCE_BYTES);
  const object = Buffer.concat([nonce], OBJECT_BYTES);
  await codec.encode(SEALED, record, [scarHeadKey(nameKey, token, nonce)], [object.subarray(NONCE_BYTES)]);
  return object;
}

export function decodeRecord(record: Buffer): Head {
  requireKnownVersion(record.readUInt16BE(0), 'What is stored under this name');
  const [state = 0, k = 0, n = 0, decoys = 0, storeColumns = 0, column = 0] = record.subarray(2, 8);
  const generation = Number(record.readBigUInt64BE(8));
  const sizeBytes = Number(record.readBigUInt64BE(16));
  const isLayout = k >= 1 && k <= n && n <= MAX_UNITS && decoys <= MAX_DECOYS && storeColumns <= n && column < n;
  if (state > 1 || !isLayout || !Number.isSafeInteger(generation + 1) || !Number.isSafeInteger(sizeBytes)) {
    throw new ScarfsError('damaged', 'What is stored under this name was not written by scarfs. Use another name.');
  }
  const content = state === 1 ? { sizeBytes, digest: record.subarray(56, 88) } : null;
  return { version: { k, n, decoys, storeColumns, generation, bodyKey: record.subarray(24, 56), content }, column };
}

/** Spoils `object`. Null if it is not authentic. */
export async function openHead(nameKey: Buffer, token: Token, object: Buffer): Promise<Head | null> {
  const sealed = object.subarray(NONCE_BYTES);
  const isAuthentic = await codec.open(sealed, scarHeadKey(nameKey, token, object.subarray(0, NONCE_BYTES)));
  return isAuthentic ? decodeRecord(Buffer.from(sealed.subarray(0, RECORD_BYTES))) : null;
}
