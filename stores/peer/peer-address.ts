import { isIPv4 } from 'node:net';
import type { Endpoint } from 'hyperdht';
import { StoreError } from '../store.js';

const MAX_BOOTSTRAP_NODES = 32;
const ADDRESS = /^([a-z-]+):\/\/([0-9a-f]{64})@([0-9a-f]{64})\/?(?:\?(.*))?$/i;
const HOST_NAME = /^(?=.*[a-z])[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?$/i;

/** `swarm-join` is for the peers of a swarm, and is no store. */
export type Scheme = 'peer' | 'swarm' | 'swarm-join';

/** The nodes through which a DHT is entered, or the public DHT. */
export type Network = readonly Endpoint[] | 'public';

export interface PeerAddress {
  scheme: Scheme;
  secret: Buffer;
  /** A peer's public key, or a swarm's id. */
  key: Buffer;
  network: Network;
}

export function isHost(text: string): boolean {
  return isIPv4(text) || HOST_NAME.test(text);
}

export function isLoopback(host: string): boolean {
  return host === 'localhost' || (isIPv4(host) && host.startsWith('127.'));
}

export function formatEndpoint({ host, port }: Endpoint): string {
  return `${host}:${port}`;
}

/** Keeps the first of each, and no more than an address may hold. */
export function distinctEndpoints(endpoints: readonly Endpoint[]): Endpoint[] {
  const byText = new Map(endpoints.map((endpoint) => [formatEndpoint(endpoint), endpoint]));
  return [...byText.values()].slice(0, MAX_BOOTSTRAP_NODES);
}

/** Reads `HOST:PORT,HOST:PORT`. The text is not repeated in the error, since it may be a misplaced secret. */
export function parseEndpoints(text: string): Endpoint[] {
  return text.split(',').map((part) => {
    const [, host = '', digits] = /^([^:]+):(\d{1,5})$/.exec(part.trim()) ?? [];
    const port = Number(digits);
    if (isHost(host) && host !== '0.0.0.0' && port >= 1 && port <= 65_535) {
      return { host: host.toLowerCase() === 'localhost' ? '127.0.0.1' : host, port };
    }
    throw new StoreError('refused', 'Give each bootstrap node as HOST:PORT, with a name or an IPv4 address.');
  });
}

function parseNetwork(scheme: Scheme, query: string): Network {
  const refuse = (what: string): StoreError => new StoreError('refused', `The ${scheme}:// address ${what}.`);
  const endpoints: Endpoint[] = [];
  let isPublic = false;
  for (const [name, value] of new URLSearchParams(query)) {
    if (name === 'bootstrap') endpoints.push(...parseEndpoints(value));
    else if (name === 'dht' && value === 'public' && scheme === 'peer') isPublic = true;
    else
      throw refuse(`has an unknown option. It takes bootstrap=HOST:PORT${scheme === 'peer' ? ' or dht=public' : ''}`);
  }
  if (isPublic && endpoints.length > 0) throw refuse('names both bootstrap nodes and the public DHT. Keep one');
  if (isPublic) return 'public';
  if (endpoints.length === 0) throw refuse('lacks ?bootstrap=HOST:PORT. Copy all that scarfs serve printed, in quotes');
  return distinctEndpoints(endpoints);
}

export function parsePeerAddress(address: string, schemes: readonly Scheme[]): PeerAddress {
  const [, named, secret, key, query = ''] = ADDRESS.exec(address.trim()) ?? [];
  const scheme = schemes.find((allowed) => allowed === named?.toLowerCase());
  if (!scheme || !secret || !key) {
    throw new StoreError(
      'refused',
      `This is not a whole ${schemes[0]}:// address. It reads ${schemes[0]}://SECRET@KEY?bootstrap=HOST:PORT, ` +
        'with 64 hex digits on each side of the @. Copy all that scarfs serve printed.',
    );
  }
  return {
    scheme,
    secret: Buffer.from(secret, 'hex'),
    key: Buffer.from(key, 'hex'),
    network: parseNetwork(scheme, query),
  };
}

export function formatPeerAddress({ scheme, secret, key, network }: PeerAddress): string {
  const query = network === 'public' ? 'dht=public' : `bootstrap=${network.map(formatEndpoint).join(',')}`;
  return `${scheme}://${secret.toString('hex')}@${key.toString('hex')}?${query}`;
}
