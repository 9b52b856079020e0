import { closeSync, openSync } from 'node:fs';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { ScarfsError } from '../../errors.js';
import type { Progress } from '../../job.js';
import type { Failure } from '../output/failure.js';

/**
 * One line of JSON for each message. The daemon greets, the client sends one call, and the daemon
 * answers with progress, or a file's bytes in base 64, and then a result or a failure. A client that hangs up cancels its call.
 */

const SOCKET_NAME = 'control.sock';
/** The kernel's bound on a socket's path, on the system where it is lowest. */
const MAX_SOCKET_PATH_BYTES = 103;
const MAX_MESSAGE_BYTES = 256 * 1024 * 1024;

export function olderDaemon(): ScarfsError {
  return new ScarfsError('failed', 'The daemon is of an older version. Unmount and mount again.');
}

export interface MountInfo {
  mountPoint: string;
  pid: number;
  driver: string;
  readOnly: boolean;
}

export interface Greeting extends MountInfo {
  state: 'starting' | 'mounted' | 'closing';
}

export interface Call {
  operation: string;
  request: unknown;
}

export type ClientMessage = Call | { cancel: true };
export type DaemonMessage =
  { greeting: Greeting } | { progress: Progress } | { output: string } | { result: unknown } | { failure: Failure };

/** A path to the home's socket that is short enough, valid until `release`. */
export function socketPath(home: string): { path: string; release(): void } {
  const path = join(home, SOCKET_NAME);
  if (Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) return { path, release: () => {} };
  if (process.platform !== 'linux') throw new Error(`The path of the home ${home} is too long. Use a shorter one.`);
  const folder = openSync(home, 'r');
  return { path: `/proc/self/fd/${folder}/${SOCKET_NAME}`, release: () => closeSync(folder) };
}

export function send(socket: Socket, message: ClientMessage | DaemonMessage): void {
  if (socket.writable) socket.write(`${JSON.stringify(message)}\n`);
}

function reviveBuffer(_key: string, value: unknown): unknown {
  const { type, data } = (value ?? {}) as { type?: unknown; data?: unknown };
  return type === 'Buffer' && Array.isArray(data) ? Buffer.from(data) : value;
}

/** Hangs up on anything that is not a message. */
export function receive<Message>(socket: Socket, onMessage: (message: Message) => void): void {
  let partial = '';
  socket.setEncoding('utf8').on('data', (text: string) => {
    const lines = text.split('\n');
    lines[0] = partial + lines[0];
    partial = lines.pop() ?? '';
    try {
      if (partial.length > MAX_MESSAGE_BYTES) throw new RangeError('The message is too long.');
      for (const line of lines) onMessage(JSON.parse(line, reviveBuffer) as Message);
    } catch {
      socket.destroy();
    }
  });
}
