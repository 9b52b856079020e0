/**
 * A table's header. It is masked under a key that lies beside it: the file shows no fixed bytes, but
 * whoever knows the format can read it.
 */
import { createCipheriv, createDecipheriv, createHash } from 'node:crypto';
import { faultOf, MAX_LABEL_BYTES } from '../store.js';
import { randomBytes } from '../system-random.js';
import { isAllowedSlotSize, MAX_SEGMENTS, PAGE_BYTES, type Shape, segmentsOf } from './layout.js';

export const SALT_BYTES = 16;

const VERSION = 1;
const NONCE_BYTES = 32;
const TAG_BYTES = 16;
const ZERO_IV = Buffer.alloc(12);
const USES = ['nothing', 'units', 'secrets'] as const;
const AT = {
  version: 0,
  use: 2,
  segmentCount: 3,
  generation: 4,
  slotBytes: 8,
  unitSizeBytes: 12,
  salt: 16,
  ownerCheck: 32,
  kdfMemoryKiB: 64,
  kdfPasses: 68,
  secretCount: 72,
  labelBytes: 76,
  label: 80,
  segmentEnds: 80 + MAX_LABEL_BYTES,
} as const;

export interface Header extends Shape {
  /** Of the two copies, the one with the higher generation counts. */
  readonly generation: number;
  readonly salt: Buffer;
  readonly use: (typeof USES)[number];
  readonly label: Buffer | null;
  /** Set by the first put of a unit. */
  readonly owner: { readonly check: Buffer; readonly unitSizeBytes: number } | null;
  /** Zeros until the first put of a secret. */
  readonly kdfCost: { readonly memoryKiB: number; readonly passes: number };
  /** Deleted secrets still count, since the shares that they overwrote stay lost. */
  readonly secretCount: number;
}

export function newHeader(shape: Shape): Header {
  const unused = { label: null, owner: null, kdfCost: { memoryKiB: 0, passes: 0 }, secretCount: 0 };
  return { ...shape, ...unused, generation: 0, salt: randomBytes(SALT_BYTES), use: 'nothing' };
}

function maskKey(nonce: Buffer): Buffer {
  return createHash('sha256').update('scarfs table header').update(nonce).digest();
}

/** One copy. No two look alike. */
export function encodeHeader(header: Header): Buffer {
  const body = Buffer.alloc(PAGE_BYTES - NONCE_BYTES - TAG_BYTES);
  body.writeUInt16BE(VERSION, AT.version);
  body.writeUInt8(USES.indexOf(header.use), AT.use);
  body.writeUInt8(header.segmentEnds.length, AT.segmentCount);
  body.writeUInt32BE(header.generation, AT.generation);
  body.writeUInt32BE(header.slotBytes, AT.slotBytes);
  body.writeUInt32BE(header.owner?.unitSizeBytes ?? 0, AT.unitSizeBytes);
  header.salt.copy(body, AT.salt);
  header.owner?.check.copy(body, AT.ownerCheck);
  body.writeUInt32BE(header.kdfCost.memoryKiB, AT.kdfMemoryKiB);
  body.writeUInt32BE(header.kdfCost.passes, AT.kdfPasses);
  body.writeUInt32BE(header.secretCount, AT.secretCount);
  body.writeUInt32BE(header.label?.length ?? 0, AT.labelBytes);
  header.label?.copy(body, AT.label);
  for (const [index, end] of header.segmentEnds.entries())
    body.writeBigUInt64BE(BigInt(end), AT.segmentEnds + 8 * index);
  const nonce = randomBytes(NONCE_BYTES);
  const cipher = createCipheriv('aes-256-gcm', maskKey(nonce), ZERO_IV);
  return Buffer.concat([nonce, cipher.update(body), cipher.final(), cipher.getAuthTag()]);
}

function unmask(copy: Buffer): Buffer | null {
  const decipher = createDecipheriv('aes-256-gcm', maskKey(copy.subarray(0, NONCE_BYTES)), ZERO_IV);
  decipher.setAuthTag(copy.subarray(-TAG_BYTES));
  try {
    return Buffer.concat([decipher.update(copy.subarray(NONCE_BYTES, -TAG_BYTES)), decipher.final()]);
  } catch {
    return null;
  }
}

function readShape(body: Buffer): Shape | null {
  const slotBytes = body.readUInt32BE(AT.slotBytes);
  const length = body.readUInt8(AT.segmentCount);
  if (!isAllowedSlotSize(slotBytes) || length < 1 || length > MAX_SEGMENTS) return null;
  const segmentEnds = Array.from({ length }, (_, index) => Number(body.readBigUInt64BE(AT.segmentEnds + 8 * index)));
  const shape = { slotBytes, segmentEnds };
  const areAligned = segmentEnds.every((end) => Number.isSafeInteger(end) && end % PAGE_BYTES === 0);
  return areAligned && segmentsOf(shape).every(({ slotCount }) => slotCount > 0) ? shape : null;
}

/** Null if the copy is damaged, or is no header at all. */
export function decodeHeader(copy: Buffer, path: string): Header | null {
  const body = unmask(copy);
  if (!body) return null;
  const version = body.readUInt16BE(AT.version);
  if (version > VERSION) {
    throw faultOf(
      'refused',
      `The table ${path}`,
      `has format ${version}, and this scarfs reads up to ${VERSION}. Upgrade scarfs; nothing was changed.`,
    );
  }
  const shape = readShape(body);
  const use = USES[body.readUInt8(AT.use)];
  const labelBytes = body.readUInt32BE(AT.labelBytes);
  const unitSizeBytes = body.readUInt32BE(AT.unitSizeBytes);
  if (version !== VERSION || !shape || !use || labelBytes > MAX_LABEL_BYTES || unitSizeBytes > shape.slotBytes)
    return null;
  return {
    ...shape,
    use,
    generation: body.readUInt32BE(AT.generation),
    salt: body.subarray(AT.salt, AT.salt + SALT_BYTES),
    label: labelBytes > 0 ? body.subarray(AT.label, AT.label + labelBytes) : null,
    owner: unitSizeBytes > 0 ? { check: body.subarray(AT.ownerCheck, AT.kdfMemoryKiB), unitSizeBytes } : null,
    kdfCost: { memoryKiB: body.readUInt32BE(AT.kdfMemoryKiB), passes: body.readUInt32BE(AT.kdfPasses) },
    secretCount: body.readUInt32BE(AT.secretCount),
  };
}
