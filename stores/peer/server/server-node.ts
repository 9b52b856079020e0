import { randomInt } from 'node:crypto';
import { lookup } from 'node:dns/promises';
import { isIPv4 } from 'node:net';
import HyperDHT, { type Endpoint } from 'hyperdht';
import { codeOf } from '../../directory/disk.js';
import { StoreError } from '../../store.js';
import { destroyNode } from '../client-node.js';
import { KEEP_ALIVE_MS } from '../protocol.js';
import type { Settings } from './settings.js';

/** Below the ports that the system hands out by itself, so that ours is still free after a restart. */
const PORT_RANGE = [20_000, 32_768] as const;
const PORT_ATTEMPTS = 20;

export async function resolveHost(host: string): Promise<string> {
  if (isIPv4(host)) return host;
  const found = await lookup(host, { family: 4 }).catch(() => null);
  if (found) return found.address;
  throw new StoreError('refused', `The host ${host} has no IPv4 address. Correct --host.`);
}

function bindFailure(error: unknown, host: string, port: number): StoreError {
  const advice: Record<string, string> = {
    EADDRINUSE: 'the port is in use. Stop what uses it, or choose another with --port',
    EACCES: 'this user may not use the port. Choose one above 1023 with --port',
    EADDRNOTAVAIL: 'this machine has no such address. Correct --host, or behind a NAT add --bind 0.0.0.0',
  };
  const reason = advice[codeOf(error)] ?? String(error);
  return new StoreError('refused', `Cannot listen on UDP ${host}:${port}: ${reason}.`, { cause: error });
}

/** Port 0 in the settings stands for any free one. */
export async function bindNode(
  settings: Settings,
  nodes: readonly Endpoint[],
): Promise<{ dht: HyperDHT; port: number; ownHost: string }> {
  const { network } = settings;
  const ownHost = network === 'public' ? '0.0.0.0' : await resolveHost(settings.host);
  const host = settings.bind ?? ownHost;
  for (let attempt = 1; ; attempt++) {
    const port = settings.port || randomInt(...PORT_RANGE);
    const options = { host, port, anyPort: false, connectionKeepAlive: KEEP_ALIVE_MS };
    // A private node is told its address: one that learns it from others never routes if they are down at its start.
    const dht =
      network === 'public'
        ? new HyperDHT({ ...options, bootstrap: HyperDHT.BOOTSTRAP })
        : HyperDHT.bootstrapper(port, ownHost, { ...options, bootstrap: [] });
    try {
      await dht.bind();
      if (network !== 'public') {
        // The library routes for nobody until its first lookup ends, which one dead node drags out for seconds.
        await dht.fullyBootstrapped();
        dht.bootstrapNodes.push(...network);
        for (const node of nodes) dht.addNode(node);
      }
      return { dht, port, ownHost };
    } catch (error) {
      await destroyNode(dht);
      const mayPass = settings.port === 0 && codeOf(error) === 'EADDRINUSE' && attempt < PORT_ATTEMPTS;
      if (!mayPass) throw bindFailure(error, host, port);
    }
  }
}

/** Makes the node known to its neighbours. True if any answered. */
export async function meetNeighbours(dht: HyperDHT): Promise<boolean> {
  await dht.fullyBootstrapped();
  if (!dht.id) return dht.toArray({ limit: 1 }).length > 0;
  const query = dht.findNode(dht.id, { retries: 1 });
  await query.finished();
  return query.closestReplies.length > 0;
}
