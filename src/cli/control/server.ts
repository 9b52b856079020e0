import { once } from 'node:events';
import { chmodSync, rmSync } from 'node:fs';
import { createServer, type Socket } from 'node:net';
import { ScarfsError } from '../../errors.js';
import type { Progress } from '../../job.js';
import type { OutputJob } from '../../transfer/output-sink.js';
import { describeFailure, systemReason } from '../output/failure.js';
import { type Call, type ClientMessage, type Greeting, receive, send, socketPath } from './protocol.js';

const MAX_CLIENTS = 256;
const PROGRESS_EVERY_MS = 100;

export interface ControlHandler {
  greeting(): Greeting;
  answer(call: Call, job: OutputJob): Promise<unknown>;
}

export interface ControlServer {
  /** Removes the socket. Clients that are connected still get their answers, and see this process end. */
  close(): void;
}

function serveClient(socket: Socket, handler: ControlHandler): void {
  const cancel = new AbortController();
  let called = false;
  let progressMs = 0;
  const onProgress = (progress: Progress): void => {
    if (performance.now() - progressMs < PROGRESS_EVERY_MS || socket.writableNeedDrain) return;
    progressMs = performance.now();
    send(socket, { progress });
  };
  const output = async (bytes: Buffer): Promise<void> => {
    send(socket, { output: bytes.toString('base64') });
    if (socket.writableNeedDrain) await once(socket, 'drain', { signal: cancel.signal });
  };
  socket.unref();
  socket.on('error', () => {}).on('close', () => cancel.abort());
  send(socket, { greeting: handler.greeting() });
  receive<ClientMessage>(socket, (message) => {
    if ('cancel' in message || called) return cancel.abort();
    called = true;
    handler.answer(message, { signal: cancel.signal, onProgress, output }).then(
      (result) => send(socket, { result }),
      (error: unknown) => send(socket, { failure: describeFailure(error) }),
    );
  });
}

/** The caller has the home open, so a socket that is already there belongs to a daemon that died. */
export async function listenForCommands(home: string, handler: ControlHandler): Promise<ControlServer> {
  const address = socketPath(home);
  const server = createServer((socket) => serveClient(socket, handler));
  server.maxConnections = MAX_CLIENTS;
  try {
    rmSync(address.path, { force: true });
    const umask = process.umask(0o077);
    server.listen(address.path);
    process.umask(umask);
    await once(server, 'listening');
    chmodSync(address.path, 0o600);
  } catch (error) {
    server.close();
    address.release();
    throw new ScarfsError('failed', `Cannot make the control socket in the home ${home}: ${systemReason(error)}.`);
  }
  server.on('error', () => {});
  return {
    close(): void {
      server.close();
      address.release();
    },
  };
}
