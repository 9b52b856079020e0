import { once } from 'node:events';
import { lstatSync, statSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { ScarfsError } from '../../errors.js';
import { makePrivate } from '../../home/privacy.js';
import type { OutputJob } from '../../transfer/output-sink.js';
import { realWorld, within } from '../../world.js';
import { errorFrom, systemReason } from '../output/failure.js';
import { type DaemonMessage, type Greeting, receive, send, socketPath } from './protocol.js';

const GREETING_WAIT_MS = 60_000;
/** A daemon that waits for a hung store stops the job when it can. Nobody has to watch that. */
const CANCEL_WAIT_MS = 5000;
const NOBODY_LISTENS = ['ENOENT', 'ECONNREFUSED', 'ECONNRESET', 'ENOTDIR'];

/** Good for one call. */
export interface DaemonConnection {
  readonly greeting: Greeting;
  /** Resolves when either side has hung up. */
  readonly closed: Promise<void>;
  call(operation: string, request: unknown, job?: OutputJob): Promise<unknown>;
  hangUp(): void;
}

/** Requests may hold passphrases and credentials. */
function requireTrusted(home: string, socket: string): void {
  const { uid } = lstatSync(socket);
  makePrivate(home);
  const own = process.geteuid?.();
  // Root may look after the volumes of other users.
  if ([0, own === 0 ? statSync(home).uid : own].includes(uid) && lstatSync(socket).uid === uid) return;
  throw new ScarfsError(
    'failed',
    `The control socket in ${home} belongs to user ${uid}, so nothing was sent to it. Run the command as that user or, if the home is yours, delete the socket and look at what else is there.`,
  );
}

async function openSocket(home: string): Promise<Socket | null> {
  let address: ReturnType<typeof socketPath> | undefined;
  try {
    address = socketPath(home);
    requireTrusted(home, address.path);
    const socket = connect(address.path);
    await once(socket, 'connect');
    return socket.on('error', () => {});
  } catch (error) {
    if (error instanceof ScarfsError) throw error;
    if (NOBODY_LISTENS.includes((error as NodeJS.ErrnoException).code ?? '')) return null;
    throw new ScarfsError('failed', `Cannot use the home ${home}: ${systemReason(error)}.`);
  } finally {
    address?.release();
  }
}

/** Null if no daemon has this home. */
export async function connectToDaemon(home: string): Promise<DaemonConnection | null> {
  const socket = await openSocket(home);
  if (!socket) return null;
  const closed = new Promise<void>((resolve) => socket.once('close', () => resolve()));
  let onMessage: (message: DaemonMessage) => void;
  const greeted = new Promise<Greeting | null>((resolve) => {
    onMessage = (message) => resolve('greeting' in message ? message.greeting : null);
    closed.then(() => resolve(null));
  });
  receive<DaemonMessage>(socket, (message) => onMessage(message));
  if (!(await within(realWorld, GREETING_WAIT_MS, greeted))) {
    socket.destroy();
    throw new ScarfsError('failed', `The daemon of ${home} does not answer. See daemon.log in that folder.`);
  }
  const greeting = await greeted;
  if (!greeting) return null;

  const call = (operation: string, request: unknown, job: OutputJob = {}): Promise<unknown> =>
    new Promise((resolve, reject) => {
      let written: Promise<unknown> = Promise.resolve();
      const write = (bytes: Buffer): void => {
        socket.pause();
        written = written.then(() => job.output?.(bytes)).then(() => socket.resume());
        written.catch(reject);
      };
      onMessage = (message) => {
        if ('progress' in message) job.onProgress?.(message.progress);
        else if ('output' in message) write(Buffer.from(message.output, 'base64'));
        else if ('failure' in message) reject(errorFrom(message.failure));
        else resolve(written.then(() => ('result' in message ? message.result : undefined)));
      };
      const died = `The daemon ended before it answered. See daemon.log in ${home}, then run the command again.`;
      closed.then(() => reject(new ScarfsError('failed', died)));
      job.signal?.throwIfAborted();
      const cancel = (): void => {
        send(socket, { cancel: true });
        setTimeout(() => reject(job.signal?.reason), CANCEL_WAIT_MS).unref();
      };
      job.signal?.addEventListener('abort', cancel, { once: true });
      send(socket, { operation, request });
    });
  return { greeting, closed, call, hangUp: () => socket.destroy() };
}

/** Null if no daemon has this home. */
export async function greetingOf(home: string): Promise<Greeting | null> {
  const daemon = await connectToDaemon(home);
  daemon?.hangUp();
  return daemon?.greeting ?? null;
}
