/** The bulk work on a stripe. One implementation is native; the plain one is its oracle and fallback. */

export const KEY_BYTES = 32;
export const TAG_BYTES = 16;
export const NONCE_BYTES = 12;
export const MAX_UNITS = 64;

export interface Geometry {
  readonly k: number;
  readonly n: number;
  /** The size of a stored object, tag included. */
  readonly unitSizeBytes: number;
}

export function payloadBytes(unitSizeBytes: number): number {
  return unitSizeBytes - TAG_BYTES;
}

export function capacityBytes({ k, unitSizeBytes }: Geometry): number {
  return k * payloadBytes(unitSizeBytes);
}

/** The opened bytes of one unit. */
export interface Payload {
  readonly unitIndex: number;
  readonly bytes: Buffer;
}

/** Buffers must be left alone until the promise settles. */
export interface Codec {
  /** Such as `gfni`, `avx2` or `plain`. */
  readonly name: string;
  /**
   * Cuts `plain` (zero-padded to the stripe's capacity, and not changed) into k payloads, adds n - k
   * of parity, and seals payload i into `units[i]` with AES-256-GCM under `unitKeys[i]`: a nonce of
   * twelve zero bytes, no associated data, the tag last. Each key must seal only this one payload.
   */
  encode(geometry: Geometry, plain: Buffer, unitKeys: readonly Buffer[], units: readonly Buffer[]): Promise<void>;
  /** Opens a unit in place, leaving its payload at the start. False, and garbage, if it is not authentic. */
  open(unit: Buffer, unitKey: Buffer): Promise<boolean>;
  /** Fills the `wanted` data payloads (index below k) from exactly k distinct `known` ones. */
  rebuild(geometry: Geometry, known: readonly Payload[], wanted: readonly Payload[]): Promise<void>;
  /**
   * XORs `source` into `target` (same length, or the same buffer) with the AES-256-CTR key stream of
   * `pieceKey`, from byte `skipBytes` on. The 128-bit big-endian counter starts at zero.
   */
  mask(pieceKey: Buffer, skipBytes: number, source: Buffer, target: Buffer): void;
  /**
   * `box` starts with a nonce that is new for this key. Fills the rest of it with `head` and `body` in AES-256-GCM, as
   * one message, and the tag.
   */
  seal(key: Buffer, head: Buffer, body: Buffer, box: Buffer): void;

  /** HMAC-SHA-256. */
  mac(key: Buffer, message: Buffer): Buffer;
  /** Asks the system to back a large buffer with huge pages, which spares most of its page faults. */
  preferHugePages?(memory: Buffer): void;
}
