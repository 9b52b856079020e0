import type { SecretStream } from 'hyperdht';
import { MAX_LABEL_BYTES, StoreError, type Token } from '../../store.js';
import {
  MAX_CALLS,
  MAX_DELETE_TOKENS,
  MAX_UNIT_BYTES,
  METHODS,
  type Method,
  NOTHING,
  openChannel,
  SPACE_FIELD_BYTES,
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
const MAX_SPACE_BYTES = 2 ** (8 * SPACE_FIELD_BYTES) - 1;

function reply(status: number, payload: Buffer = NOTHING): Buffer {
  return Buffer.concat([Buffer.of(status), payload]);
}

/** The bytes of unit that a request brings or asks for, or null if it is malformed or too large. */
function unitBytesOf(method: Method, request: Buffer): number | null {
  const bounded = (sizeBytes: number): number | null =>
    sizeBytes >= 0 && sizeBytes <= MAX_UNIT_BYTES ? sizeBytes : null;
  switch (method) {
    case 'put':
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
      return reply(STATUS.ok, epoch);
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
      const fields = Buffer.alloc(2 * SPACE_FIELD_BYTES);
      fields.writeUIntBE(Math.min(totalBytes, MAX_SPACE_BYTES), 0, SPACE_FIELD_BYTES);
      fields.writeUIntBE(Math.min(freeBytes, MAX_SPACE_BYTES), SPACE_FIELD_BYTES, SPACE_FIELD_BYTES);
      return reply(STATUS.ok, fields);
    }
    case 'writeLabel':
      await space.disk.writeLabel(request);
      break;
    case 'deleteLabel':
      await space.disk.deleteLabel();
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
