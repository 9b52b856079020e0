/** GF(2^8) with polynomial 0x11d, and the systematic Cauchy matrix over it. Matrices are row-major bytes. */
import { type Geometry, MAX_UNITS, type Payload, TAG_BYTES } from './codec.js';

const POLYNOMIAL = 0x11d;
const POWERS = Buffer.alloc(510);
const LOGARITHMS = Buffer.alloc(256);

for (let exponent = 0, power = 1; exponent < 255; exponent++) {
  POWERS[exponent] = POWERS[exponent + 255] = power;
  LOGARITHMS[power] = exponent;
  power = (power << 1) ^ (power & 0x80 ? POLYNOMIAL : 0);
}

export function multiply(left: number, right: number): number {
  if (left === 0 || right === 0) return 0;
  return POWERS[(LOGARITHMS[left] as number) + (LOGARITHMS[right] as number)] as number;
}

function inverse(value: number): number {
  return POWERS.readUInt8(255 - LOGARITHMS.readUInt8(value));
}

/** The k factors that make one unit's payload from the data payloads. */
function codingRow(k: number, unitIndex: number): Buffer {
  const row = Buffer.alloc(k);
  if (unitIndex < k) row[unitIndex] = 1;
  else for (let column = 0; column < k; column++) row[column] = inverse(unitIndex ^ column);
  return row;
}

function checkGeometry({ k, n, unitSizeBytes }: Geometry): void {
  if (![k, n, unitSizeBytes].every(Number.isInteger) || k < 1 || k > n || n > MAX_UNITS || unitSizeBytes <= TAG_BYTES) {
    throw new RangeError(`No stripe is ${k}-of-${n} with units of ${unitSizeBytes} bytes.`);
  }
}

/** The n - k rows that make the parity payloads. */
export function parityMatrix(geometry: Geometry): Buffer {
  checkGeometry(geometry);
  const { k, n } = geometry;
  return Buffer.concat(Array.from({ length: n - k }, (_, row) => codingRow(k, k + row)));
}

/** Gauss-Jordan elimination. Any k distinct coding rows are independent, so a pivot always exists. */
function invert(square: readonly Buffer[]): Buffer[] {
  const size = square.length;
  const rows: Buffer[] = square.map((row, index) => Buffer.concat([row, codingRow(size, index)]));
  for (let column = 0; column < size; column++) {
    const found = rows.findIndex((row, index) => index >= column && row[column] !== 0);
    const pivot = rows[found] as Buffer;
    rows[found] = rows[column] as Buffer;
    rows[column] = pivot;
    const scale = inverse(pivot.readUInt8(column));
    pivot.set(pivot.map((value) => multiply(value, scale)));
    for (const row of rows) {
      const factor = row.readUInt8(column);
      if (row === pivot || factor === 0) continue;
      for (let at = column; at < 2 * size; at++) row[at] = (row[at] as number) ^ multiply(pivot[at] as number, factor);
    }
  }
  return rows.map((row) => row.subarray(size));
}

/** One row for each wanted payload, with a factor for each known one, both in the order given. */
export function rebuildMatrix(geometry: Geometry, known: readonly Payload[], wanted: readonly Payload[]): Buffer {
  checkGeometry(geometry);
  const { k, n } = geometry;
  const areDistinctBelow = (payloads: readonly Payload[], limit: number): boolean =>
    new Set(payloads.map(({ unitIndex }) => unitIndex)).size === payloads.length &&
    payloads.every(({ unitIndex }) => Number.isInteger(unitIndex) && unitIndex >= 0 && unitIndex < limit);
  if (known.length !== k || !areDistinctBelow(known, n)) {
    throw new RangeError(`Rebuilding takes exactly ${k} distinct payloads with an index below ${n}.`);
  }
  if (!areDistinctBelow(wanted, k)) throw new RangeError(`Only distinct payloads below index ${k} can be rebuilt.`);
  const rows = invert(known.map(({ unitIndex }) => codingRow(k, unitIndex)));
  return Buffer.concat(wanted.map(({ unitIndex }) => rows[unitIndex] as Buffer));
}
