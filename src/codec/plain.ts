/** The codec without the addon: slow, on the calling thread, and short enough to check by eye. */
import { createCipheriv, createDecipheriv, createHmac } from 'node:crypto';
import { type Codec, capacityBytes, KEY_BYTES, NONCE_BYTES, payloadBytes, TAG_BYTES } from './codec.js';
import { multiply, parityMatrix, rebuildMatrix } from './matrix.js';

const ZERO_NONCE = Buffer.alloc(NONCE_BYTES);
const BLOCK_BYTES = 16;

function check(holds: boolean, message: string): void {
  if (!holds) throw new RangeError(message);
}

function checkKey(key: Buffer): void {
  check(key.length === KEY_BYTES, 'A key has the wrong length.');
}

function addMultiple(target: Buffer, source: Buffer, factor: number): void {
  const products = new Uint8Array(256).map((_, value) => multiply(value, factor));
  for (let at = 0; at < target.length; at++) {
    target[at] = (target[at] as number) ^ (products[source[at] as number] as number);
  }
}

function combine(matrix: Buffer, sources: readonly Buffer[], targets: readonly Buffer[]): void {
  for (const [row, target] of targets.entries()) {
    target.fill(0);
    for (const [column, source] of sources.entries()) {
      addMultiple(target, source, matrix.readUInt8(row * sources.length + column));
    }
  }
}

function seal(unit: Buffer, unitKey: Buffer): void {
  const payload = unit.subarray(0, payloadBytes(unit.length));
  const cipher = createCipheriv('aes-256-gcm', unitKey, ZERO_NONCE);
  cipher.update(payload).copy(payload);
  cipher.final();
  cipher.getAuthTag().copy(unit, payload.length);
}

export const plainCodec: Codec = {
  name: 'plain',

  async encode(geometry, plain, unitKeys, units) {
    const { k, n, unitSizeBytes } = geometry;
    const matrix = parityMatrix(geometry);
    check(plain.length <= capacityBytes(geometry), 'The bytes do not fit in one stripe.');
    check(units.length === n && unitKeys.length === n, 'A stripe takes n units and n keys.');
    for (const unit of units) check(unit.length === unitSizeBytes, 'A unit has the wrong length.');
    unitKeys.forEach(checkKey);

    const payloads = units.map((unit) => unit.subarray(0, payloadBytes(unitSizeBytes)));
    const data = payloads.slice(0, k);
    for (const [index, payload] of data.entries())
      payload.fill(0, plain.subarray(index * payload.length).copy(payload));
    combine(matrix, data, payloads.slice(k));
    for (const [index, unit] of units.entries()) seal(unit, unitKeys[index] as Buffer);
  },

  async open(unit, unitKey) {
    checkKey(unitKey);
    if (unit.length <= TAG_BYTES) return false;
    const payload = unit.subarray(0, payloadBytes(unit.length));
    const decipher = createDecipheriv('aes-256-gcm', unitKey, ZERO_NONCE);
    decipher.setAuthTag(unit.subarray(payload.length));
    const opened = decipher.update(payload);
    try {
      decipher.final();
    } catch {
      return false;
    }
    opened.copy(payload);
    return true;
  },

  async rebuild(geometry, known, wanted) {
    const matrix = rebuildMatrix(geometry, known, wanted);
    const sizeBytes = payloadBytes(geometry.unitSizeBytes);
    for (const { bytes } of [...known, ...wanted]) check(bytes.length >= sizeBytes, 'A payload is too short.');
    combine(
      matrix,
      known.map(({ bytes }) => bytes),
      wanted.map(({ bytes }) => bytes.subarray(0, sizeBytes)),
    );
  },

  mask(pieceKey, skipBytes, source, target) {
    checkKey(pieceKey);
    check(Number.isSafeInteger(skipBytes) && skipBytes >= 0, 'A count is out of bounds.');
    check(source.length === target.length, 'Source and target differ in length.');
    const counter = Buffer.alloc(BLOCK_BYTES);
    counter.writeBigUInt64BE(BigInt(Math.floor(skipBytes / BLOCK_BYTES)), 8);
    const cipher = createCipheriv('aes-256-ctr', pieceKey, counter);
    cipher.update(Buffer.alloc(skipBytes % BLOCK_BYTES));
    cipher.update(source).copy(target);
  },

  seal(key, head, body, box) {
    checkKey(key);
    check(box.length === NONCE_BYTES + head.length + body.length + TAG_BYTES, 'A buffer has the wrong length.');
    const cipher = createCipheriv('aes-256-gcm', key, box.subarray(0, NONCE_BYTES));
    box.set(
      Buffer.concat([cipher.update(head), cipher.update(body), cipher.final(), cipher.getAuthTag()]),
      NONCE_BYTES,
    );
  },

  mac: (key, message) => createHmac('sha256', key).update(message).digest(),
};
