/**
 * A lock between the processes of one machine. Node has no flock, and a lock file would outlive a
 * crash. The kernel frees both of these when their holder dies.
 */
import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

export type Unlock = () => Promise<void>;

const MAX_POLL_MS = 10;
const BSD_O_EXLOCK = 0x20;

function bindAbstractName(name: string): Promise<Unlock> {
  const server = createServer((socket) => socket.destroy());
  const unlock = (): Promise<void> => new Promise((resolve) => server.close(() => resolve()));
  return new Promise((resolve, reject) => {
    server.on('error', reject).listen({ path: `\0${name}`, exclusive: true }, () => resolve(unlock));
  });
}

async function openLocked(name: string): Promise<Unlock> {
  const flags = constants.O_CREAT | constants.O_NOFOLLOW | constants.O_NONBLOCK | BSD_O_EXLOCK;
  const handle = await open(`/tmp/${name}`, flags, 0o444);
  return () => handle.close();
}

/** Null if another holds it for longer than `waitMs`. */
export async function acquireLock(name: string, waitMs: number): Promise<Unlock | null> {
  const deadlineMs = performance.now() + waitMs;
  for (;;) {
    try {
      return await (process.platform === 'linux' ? bindAbstractName(name) : openLocked(name));
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException;
      if (code !== 'EADDRINUSE' && code !== 'EAGAIN') throw error;
    }
    if (performance.now() >= deadlineMs) return null;
    await sleep(Math.random() * MAX_POLL_MS);
  }
}
