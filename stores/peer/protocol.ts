import type { SecretStream } from 'hyperdht';
import ProtomuxRPC from 'protomux-rpc';

/**
 * What a client and a peer say over their stream. A reply is one status byte and then its payload,
 * so no text of a peer's ever reaches the user. Numbers are big-endian.
 *
 *   hello        -> epoch             put     token, unit
 *   readLabel    -> label             get     token, u32 size -> unit
 *   writeLabel   label                delete  tokens
 *   deleteLabel                       flush
 *   space        -> u48 total, u48 free
 *
 * A hello that holds the client's revision is answered with the epoch and the peer's. A peer of revision 0 calls that
 * a bad request, and lacks the methods of revision 1. In these, a token that is left out stands for the label:
 *
 *   putNew       token, unit          versions  token -> u48 from, u48 to or 0, for each
 *   keeping      -> u48 milliseconds  getOld    u48 from, token, u32 size -> unit or label
 */
export const METHODS = [
  'hello',
  'readLabel',
  'writeLabel',
  'deleteLabel',
  'put',
  'get',
  'delete',
  'flush',
  'space',
  'putNew',
  'keeping',
  'versions',
  'getOld',
] as const;
export type Method = (typeof METHODS)[number];

export const STATUS = {
  ok: 0,
  absent: 1,
  damaged: 2,
  full: 3,
  readOnly: 4,
  diskFault: 5,
  notInvited: 6,
  tooFast: 7,
  tooManyConnections: 8,
  badRequest: 9,
  taken: 10,
} as const;

export const REVISION = 1;
export const TOKEN_BYTES = 32;
/** An epoch is random, and changes whenever the peer may have lost what was not flushed. */
export const EPOCH_BYTES = 16;
export const MAX_UNIT_BYTES = 4 * 1024 * 1024;
export const MAX_DELETE_TOKENS = 1024;
export const NUMBER_BYTES = 6;
export const MAX_VERSIONS = 4096;

/** How much a client may have under way on one connection, with each call counted by `weightOf`. */
export const WINDOW_BYTES = 8 * 1024 * 1024;
export const MAX_CALLS = 32;

export const KEEP_ALIVE_MS = 1000;
export const TICK_MS = 500;
export const NOTHING: Buffer = Buffer.alloc(0);

export function encodeNumbers(numbers: readonly number[]): Buffer {
  const fields = Buffer.alloc(numbers.length * NUMBER_BYTES);
  for (const [index, number] of numbers.entries()) {
    fields.writeUIntBE(Math.min(number, 2 ** (8 * NUMBER_BYTES) - 1), index * NUMBER_BYTES, NUMBER_BYTES);
  }
  return fields;
}

export function numberAt(fields: Buffer, index: number): number {
  return fields.readUIntBE(index * NUMBER_BYTES, NUMBER_BYTES);
}

export function weightOf(unitBytes: number): number {
  return Math.max(unitBytes, WINDOW_BYTES / MAX_CALLS);
}

export function openChannel(stream: SecretStream): ProtomuxRPC {
  const channel = new ProtomuxRPC(stream, { protocol: 'scarfs/peer/1', valueEncoding: null });
  channel.on('close', () => stream.destroy());
  return channel;
}

/** Calls `onTick` until the stream closes. Ticks, unlike a clock, stand still while this process does. */
export function watchStream(stream: SecretStream, onTick: (silentMs: number) => void): void {
  let receivedBytes = -1;
  let silentMs = 0;
  const timer = setInterval(() => {
    const nowBytes = stream.rawStream?.bytesReceived ?? 0;
    silentMs = nowBytes === receivedBytes ? silentMs + TICK_MS : 0;
    receivedBytes = nowBytes;
    onTick(silentMs);
  }, TICK_MS);
  stream.once('close', () => clearInterval(timer));
}
