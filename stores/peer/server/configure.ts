import { randomBytes } from 'node:crypto';
import { isIPv4 } from 'node:net';
import { StoreError } from '../../store.js';
import { parseSwarmAddress } from '../../swarm/membership.js';
import { clientKeyPair, joinSecretOf, KEY_BYTES } from '../keys.js';
import { distinctEndpoints, isHost, isLoopback, type Network } from '../peer-address.js';
import type { Settings } from './settings.js';

const DEFAULT_QUOTA_BYTES = 100 * 1024 ** 3;
const DEFAULT_REQUESTS_PER_S = 10_000;

/** What is left out stays as it was at the last start. */
export interface Choices {
  host?: string;
  bind?: string;
  port?: number;
  network?: Network;
  quotaBytes?: number;
  requestsPerS?: number;
  keepDeletedMs?: number;
  /** Founds a swarm, unless the peer is in one. */
  foundSwarm?: boolean;
  /** The swarm-join:// or swarm:// address of a swarm to be a member of. */
  join?: string;
}

export interface Configured {
  settings: Settings;
  /** The secret of a swarm founded just now. It is not in the settings. */
  swarmSecret: Buffer | null;
}

function refuse(message: string): never {
  throw new StoreError('refused', message);
}

function check({ host, bind, network, swarm }: Settings): void {
  if (host === '0.0.0.0' || !isHost(host)) {
    refuse('Give --host the name or IPv4 address that others reach this machine at. It goes into the invitations.');
  }
  if (bind !== null && !isIPv4(bind)) refuse('Give --bind an IPv4 address of this machine, or 0.0.0.0 for all.');
  if (network === 'public') {
    if (swarm) refuse('A swarm is private and cannot use the public DHT. Give --bootstrap or --no-bootstrap instead.');
  } else if (isLoopback(host) && !network.every((node) => isLoopback(node.host))) {
    refuse('The bootstrap nodes are on other machines. Give --host the address that they reach this machine at.');
  }
}

export function configure(saved: Settings | null, choices: Choices): Configured {
  const host = choices.host === 'localhost' ? '127.0.0.1' : choices.host;
  const settings: Settings = {
    seed: saved?.seed ?? randomBytes(KEY_BYTES).toString('hex'),
    host: host ?? saved?.host ?? '127.0.0.1',
    // A host given anew must not inherit a wider binding.
    bind: choices.bind ?? (host === undefined ? (saved?.bind ?? null) : null),
    port: choices.port ?? saved?.port ?? 0,
    network: choices.network ?? saved?.network ?? [],
    quotaBytes: choices.quotaBytes ?? saved?.quotaBytes ?? DEFAULT_QUOTA_BYTES,
    requestsPerS: choices.requestsPerS ?? saved?.requestsPerS ?? DEFAULT_REQUESTS_PER_S,
    keepDeletedMs: choices.keepDeletedMs ?? saved?.keepDeletedMs ?? 0,
    swarm: saved?.swarm ?? null,
  };
  let swarmSecret: Buffer | null = null;
  if (choices.join !== undefined) {
    const { id, joinSecret, network } = parseSwarmAddress(choices.join, ['swarm-join', 'swarm']);
    if (settings.swarm && settings.swarm.id !== id.toString('hex')) {
      refuse('This folder belongs to another swarm. Serve the new one from a folder of its own.');
    }
    settings.swarm = { id: id.toString('hex'), joinSecret: joinSecret.toString('hex') };
    if (choices.network !== 'public') settings.network = distinctEndpoints([...(choices.network ?? []), ...network]);
  } else if (choices.foundSwarm && !settings.swarm) {
    swarmSecret = randomBytes(KEY_BYTES);
    settings.swarm = {
      id: clientKeyPair(swarmSecret).publicKey.toString('hex'),
      joinSecret: joinSecretOf(swarmSecret).toString('hex'),
    };
  }
  if (settings.network !== 'public') {
    settings.network = settings.network.filter((node) => node.host !== settings.host || node.port !== settings.port);
  }
  check(settings);
  return { settings, swarmSecret };
}
