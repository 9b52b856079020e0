import type { SecretStream } from 'hyperdht';
import { MAX_LABEL_BYTES, StoreError, type Token } from '../../store.js';
import {
  encodeNumbers,
  MAX_CALLS,
  MAX_DELETE_TOKENS,
  MAX_UNIT_BYTES,
  METHODS,
  type Method,
  NOTHING,
  NUMBER_BYTES,
  numberAt,
  openChannel,
  REVISION,
  STATUS,
  TOKEN_BYTES,
  WINDOW_BYTES,
  watchStream,
  weightOf,
} from '../protocol.js';
import type { Guest } from './guests.js';

const SILENCE_MS = 8000;
/** Time for a client that is turned away to hear why. */
const REFUSAL_MS = 3000;
/** A client that sends this many messages while reading none of ours is cut off. */
const MAX_UNREAD = 8 * MAX_CALLS;

function reply(status: number, payload: Buffer = NOTHING): Buffer {
  return Buffer.concat([Buffer.of(status), payload]);
}

/** The bytes of unit that a request brings or asks for, or null if it is malformed or too large. */
function unitBytesOf(method: Method, request: Buffer): number | null {
  const bounded = (sizeBytes: number): number | null =>
    sizeBytes >= 0 && sizeBytes <= MAX_UNIT_BYTES ? sizeBytes : null;
  switch (method) {
    case 'hello':
      return request.length <= 1 ? 0 : null;
    case 'versions':
      return request.length === 0 || request.length === TOKEN_BYTES ? 0 : null;
    case 'getOld':
      return request.length === NUMBER_BYTES ? 0 : unitBytesOf('get', request.subarray(NUMBER_BYTES));
    case 'put':
    case 'putNew':
      return bounded(request.length - TOKEN_BYTES);
    case 'get':
      return request.length === TOKEN_BYTES + 4 ? bounded(request.readUInt32BE(TOKEN_BYTES)) : null;
    case 'delete':
      return request.length % TOKEN_BYTES === 0 && request.length <= MAX_DELETE_TOKENS * TOKEN_BYTES ? 0 : null;
    case 'writeLabel':
      return request.length <= MAX_LABEL_BYTES ? 0 : null;
    default:
      return request.length === 0 ? 0 : null;
  }
}

async function perform({ space, epoch }: Guest, method: Method, request: Buffer, unitBytes: number): Promise<Buffer> {
  const tokenAt = (index: number): Token => request.subarray(index * TOKEN_BYTES, (index + 1) * TOKEN_BYTES);
  switch (method) {
    case 'hello':
      return reply(STATUS.ok, request.length > 0 ? Buffer.concat([epoch, Buffer.of(REVISION)]) : epoch);
    case 'readLabel': {
      const label = await space.disk.readLabel();
      return label ? reply(STATUS.ok, label) : reply(STATUS.absent);
    }
    case 'get': {
      const answer = Buffer.allocUnsafe(1 + unitBytes);
      const result = await space.disk.get(tokenAt(0), answer.subarray(1));
      return result === 'found' ? answer.fill(STATUS.ok, 0, 1) : reply(STATUS[result]);
    }
    case 'space': {
      const { totalBytes, freeBytes } = await space.space();
      return reply(STATUS.ok, encodeNumbers([totalBytes, freeBytes]));
    }
    case 'keeping':
      return reply(STATUS.ok, encodeNumbers([space.kept.forMs]));
    case 'versions': {
      const versions = await space.versions(request.length > 0 ? request : null);
      return reply(
        STATUS.ok,
        encodeNumbers(versions.flatMap(({ fromMs, toMs }) => [fromMs, Number.isFinite(toMs) ? toMs : 0])),
      );
    }
    case 'getOld': {
      const token = request.length > NUMBER_BYTES ? request.subarray(NUMBER_BYTES, NUMBER_BYTES + TOKEN_BYTES) : null;
      const found = await space.readOld(token, numberAt(request, 0), token ? unitBytes : MAX_LABEL_BYTES);
      return typeof found === 'string' ? reply(STATUS[found]) : reply(STATUS.ok, found);
    }
    case 'putNew':
      return reply((await space.put(tokenAt(0), request.subarray(TOKEN_BYTES), false)) ? STATUS.ok : STATUS.taken);
    case 'writeLabel':
      await space.writeLabel(request);
      break;
    case 'deleteLabel':
      await space.deleteLabel();
      break;
    case 'put':
      await space.put(tokenAt(0), request.subarray(TOKEN_BYTES));
      break;
    case 'delete':
      await space.delete(Array.from({ length: request.length / TOKEN_BYTES }, (_, index) => tokenAt(index)));
      break;
    case 'flush':
      await space.disk.flush();
      break;
  }
  return reply(STATUS.ok);
}

function statusOf(error: unknown): number {
  const fault = error instanceof StoreError ? error.fault : null;
  if (fault === 'full') return STATUS.full;
  return fault === 'read-only' ? STATUS.readOnly : STATUS.diskFault;
}

/** Says why, which the library's own firewall cannot, and ends the stream. */
export function turnAway(stream: SecretStream, status: number): void {
  const channel = openChannel(stream);
  for (const method of METHODS) channel.respond(method, async () => reply(status));
  let messageCount = 0;
  stream.on('data', () => {
    if (++messageCount > MAX_CALLS) stream.destroy();
  });
  const timer = setTimeout(() => stream.destroy(), REFUSAL_MS);
  stream.once('close', () => clearTimeout(timer));
}

/** The library has no back-pressure, so the bounds on what one stream can make the peer hold are here. */
export function answerGuest(stream: SecretStream, guest: Guest, report: (error: unknown) => void): void {
  const channel = openChannel(stream);
  let heldBytes = 0;
  let unreadCount = 0;
  const blocked: (() => void)[] = [];
  const unblock = (): void => {
    unreadCount = 0;
    for (const proceed of blocked.splice(0)) proceed();
  };
  stream.on('drain', unblock).on('close', unblock);
  stream.on('data', () => {
    if (!channel.mux.drained && ++unreadCount > MAX_UNREAD) stream.destroy();
  });
  watchStream(stream, (silentMs) => {
    if (silentMs >= SILENCE_MS) stream.destroy();
  });

  async function answer(method: Method, request: Buffer): Promise<Buffer> {
    const unitBytes = unitBytesOf(method, request);
    if (unitBytes === null) return reply(STATUS.badRequest);
    const weightBytes = weightOf(unitBytes);
    if (heldBytes + weightBytes > WINDOW_BYTES || (method !== 'hello' && !guest.admit())) return reply(STATUS.tooFast);
    heldBytes += weightBytes;
    try {
      if (!channel.mux.drained && !stream.destroying) await new Promise<void>((proceed) => blocked.push(proceed));
      if (stream.destroying) return reply(STATUS.diskFault);
      return await perform(guest, method, request, unitBytes);
    } catch (error) {
      if (!stream.destroying) report(error);
      return reply(statusOf(error));
    } finally {
      heldBytes -= weightBytes;
    }
  }

  for (const method of METHODS) channel.respond(method, (request) => answer(method, request));
}
