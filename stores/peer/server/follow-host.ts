import { isIPv4 } from 'node:net';
import { resolveHost } from './server-node.js';

const LOOK_EVERY_MS = 30_000;

/**
 * A node is known by the address that it was started with, so it must start again when its name leads elsewhere. A
 * `restart` that fails is tried again. Returns a function that ends this.
 */
export function followHost(
  host: string,
  startedAt: string,
  restart: (address: string) => Promise<void>,
  report: (error: unknown) => void,
): () => Promise<void> {
  let servedAt: string | null = startedAt;
  let looking: Promise<void> | null = null;
  const look = async (): Promise<void> => {
    const address = await resolveHost(host).catch(() => null);
    if (address === null || address === servedAt) return;
    servedAt = null;
    await restart(address);
    servedAt = address;
  };
  const tick = (): void => {
    looking ??= look()
      .catch(report)
      .finally(() => {
        looking = null;
      });
  };
  const timer = isIPv4(host) ? undefined : setInterval(tick, LOOK_EVERY_MS);
  return async () => {
    clearInterval(timer);
    await looking;
  };
}
