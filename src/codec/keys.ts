/** Every derivation of one key from another, with its label. */
import type { Token } from '../../stores/store.js';
import type { Geometry } from './codec.js';
import { codec } from './select.js';

const prefixes = new Map<string, Buffer>();

/** HMAC-SHA-256 over `scarfs/1 LABEL`, a zero byte and the parts. Only the last part may vary in length. */
export function derive(key: Buffer, label: string, ...parts: readonly Buffer[]): Buffer {
  let prefix = prefixes.get(label);
  if (!prefix) {
    prefix = Buffer.from(`scarfs/1 ${label}\0`);
    prefixes.set(label, prefix);
  }
  return codec.mac(key, Buffer.concat([prefix, ...parts]));
}

export function uint64(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(8);
  bytes.writeUInt32BE(Math.floor(value / 2 ** 32), 0);
  bytes.writeUInt32BE(value % 2 ** 32, 4);
  return bytes;
}

/** The keyed hash chain. No link gives another without the seed. */
export function tokenChain(chainSeed: Buffer, links: number): Token[] {
  const tokens: Token[] = [];
  let link: Buffer = Buffer.alloc(32);
  while (tokens.length < links) {
    link = derive(chainSeed, 'chain', link);
    tokens.push(link);
  }
  return tokens;
}

/**
 * Turns a stripe's IV into its chain seed, and a chain seed into the IV that yields it. Being its own
 * inverse lets seeds be recorded before anybody knows which file will use them.
 */
export function maskWithLocationKey(locationKey: Buffer, value: Buffer): Buffer {
  const masked = derive(locationKey, 'iv');
  for (let index = 0; index < masked.length; index++) masked[index] = masked.readUInt8(index) ^ value.readUInt8(index);
  return masked;
}

export function drawnSeed(drawKey: Buffer, draw: number): Buffer {
  return derive(drawKey, 'draw', uint64(draw));
}

/** A stripe's own location key. `nonce` is drawn as it is sealed, so no earlier copy of memory or home foretells it. */
export function stripeKey(locationKey: Buffer, nonce: Buffer): Buffer {
  return derive(locationKey, 'stripe', nonce);
}

/** Used once: it binds the unit to its stripe, its index and its coding. */
export function unitKey(locationKey: Buffer, iv: Buffer, { k, n }: Geometry, unitIndex: number): Buffer {
  return derive(locationKey, 'unit', iv, Buffer.of(k, n, unitIndex));
}

export function pieceKey(locationKey: Buffer, nonce: Buffer): Buffer {
  return derive(locationKey, 'piece', nonce);
}

/** From the volume's chunk secret. */
export const chunkNameKey = (secret: Buffer): Buffer => derive(secret, 'chunk name');
export const chunkGearKey = (secret: Buffer): Buffer => derive(secret, 'chunk gear');

/** A number in (0, 1) that ranks one failure domain or store for one stripe. */
export function placementFraction(chainSeed: Buffer, candidate: Buffer): number {
  return (derive(chainSeed, 'place', candidate).readUIntBE(0, 6) + 0.5) / 2 ** 48;
}

/** From the stretched passphrase or the recovery key. */
export const unwrapKey = (secretKey: Buffer): Buffer => derive(secretKey, 'unwrap');
export const anchorTrailKey = (secretKey: Buffer): Buffer => derive(secretKey, 'anchors');

export function boxKey(agreed: Buffer, ephemeralPublicKey: Buffer, publicKey: Buffer): Buffer {
  return derive(agreed, 'box', ephemeralPublicKey, publicKey);
}

/** From the master key. */
export const keyListKey = (masterKey: Buffer): Buffer => derive(masterKey, 'key-list');
export const homeFileKey = (masterKey: Buffer): Buffer => derive(masterKey, 'home');
export const headTrailKey = (masterKey: Buffer): Buffer => derive(masterKey, 'heads');
export const successionKey = (masterKey: Buffer): Buffer => derive(masterKey, 'succession');

/** Shows that a split was made by a home that once had the master key. */
export const successionProof = (key: Buffer, threshold: number, stamp: Buffer): Buffer =>
  derive(key, 'successor', Buffer.of(threshold), stamp).subarray(0, 16);

/** Tells segments of the journal apart, whose numbers start again with each key-list. */
export const segmentTag = (segmentKey: Buffer): string => derive(segmentKey, 'tag').toString('hex', 0, 4);

/** The token and the sealing key of one pin. `holder` is the store's id, then a member's key if any. */
export function pinSecrets(
  trailKey: Buffer,
  level: number,
  number: number,
  holder: Buffer,
): { token: Token; sealKey: () => Buffer } {
  const place = [Buffer.of(level), uint64(number), holder];
  return { token: derive(trailKey, 'pin token', ...place), sealKey: () => derive(trailKey, 'pin seal', ...place) };
}

/** The token of one object of a holder's ballast, and the key of the stream that fills it. */
export function ballastSecrets(
  ownerKey: Buffer,
  edition: number,
  index: number,
  holder: Buffer,
): { token: Token; fillKey: () => Buffer } {
  const place = [uint64(edition), uint64(index), holder];
  return {
    token: derive(ownerKey, 'ballast token', ...place),
    fillKey: () => derive(ownerKey, 'ballast fill', ...place),
  };
}

/** From a share's key. The id names the share in lists, and gives nothing away. */
export const shareTrailKey = (shareKey: Buffer): Buffer => derive(shareKey, 'share');
export const shareId = (shareKey: Buffer): string => derive(shareKey, 'share id').toString('hex', 0, 8);

/** SCAR without a volume. Nothing is at hand but a name and a passphrase, so the salts cannot be random. */
export const scarNameSalt = (name: Buffer): Buffer => derive(Buffer.alloc(32), 'scar name', name).subarray(0, 16);
export const scarOwnerSalt = (): Buffer => derive(Buffer.alloc(32), 'scar owner').subarray(0, 16);
export const scarStripeSeed = (bodyKey: Buffer, stripe: number): Buffer =>
  derive(bodyKey, 'scar stripe', uint64(stripe));

/** Used once, since `nonce` is drawn afresh for each head. */
export const scarHeadKey = (nameKey: Buffer, token: Token, nonce: Buffer): Buffer =>
  derive(nameKey, 'scar head', token, nonce);

/** A member that is asked for a unit which it does not hold learns no token that works at another. */
export const scarToken = (link: Buffer, seat: number, memberKey: Buffer): Token =>
  derive(link, 'scar token', Buffer.of(seat), memberKey);

/** The key-list keeps keys as text. */
export const fromHex = (hex: string): Buffer => Buffer.from(hex, 'hex');
