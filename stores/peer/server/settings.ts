import { join } from 'node:path';
import type { Endpoint } from 'hyperdht';
import { StoreError } from '../../store.js';
import { distinctEndpoints, formatPeerAddress, isHost, type Network } from '../peer-address.js';
import { isCount, isKey, readRecord, writeRecord } from './records.js';

const SETTINGS_FILE = 'peer.json';
const NODES_FILE = 'nodes.json';
/** Apart from the other settings, since an earlier scarfs drops what it does not know from those. */
const KEEPING_FILE = 'keeping.json';
const FORMAT = 1;

/** What a peer remembers, so that it comes back the same. Keys are in hex. */
export interface Settings {
  /** Yields the peer's key and its invitations. */
  seed: string;
  /** The address that others reach it at. */
  host: string;
  /** The local address to listen on, where that is not `host`. */
  bind: string | null;
  port: number;
  /** The other nodes it enters the DHT through. */
  network: Network;
  quotaBytes: number;
  requestsPerS: number;
  /** How long what is deleted or replaced is kept, unless an invitation says otherwise. */
  keepDeletedMs: number;
  swarm: { id: string; joinSecret: string } | null;
}

function isEndpoint(value: unknown): value is Endpoint {
  const { host, port } = Object(value) as Partial<Endpoint>;
  return typeof host === 'string' && isHost(host) && isCount(port) && port >= 1 && port <= 65_535;
}

export async function readSettings(dir: string): Promise<Settings | null> {
  const path = join(dir, SETTINGS_FILE);
  const fields = await readRecord(path);
  if (!fields) return null;
  const { format, seed, bind, network, quotaBytes, requestsPerS, swarm } = fields;
  const keeping = await readRecord(join(dir, KEEPING_FILE));
  const keepDeletedMs = keeping ? keeping.keepDeletedMs : 0;
  if (!isCount(keepDeletedMs))
    throw new StoreError('refused', `${join(dir, KEEPING_FILE)} is damaged. Delete it, and give --keep-deleted again.`);
  if (isCount(format) && format > FORMAT) {
    throw new StoreError('refused', `${path} was written by a later scarfs. Upgrade this one.`);
  }
  const { id, joinSecret } = Object(swarm) as Record<string, unknown>;
  const isSound =
    format === FORMAT &&
    isKey(seed) &&
    isEndpoint(fields) &&
    (bind === null || typeof bind === 'string') &&
    (network === 'public' || (Array.isArray(network) && network.every(isEndpoint))) &&
    isCount(quotaBytes) &&
    isCount(requestsPerS) &&
    (swarm === null || (isKey(id) && isKey(joinSecret)));
  if (isSound) return { ...fields, keepDeletedMs } as unknown as Settings;
  throw new StoreError('refused', `${path} is damaged. Restore it from a copy: it holds the key that clients know.`);
}

export async function requireSettings(dir: string): Promise<Settings> {
  const settings = await readSettings(dir);
  if (settings) return settings;
  throw new StoreError('refused', `${dir} is not a peer's folder. Run scarfs serve on it once, or correct --dir.`);
}

export async function writeSettings(dir: string, { keepDeletedMs, ...settings }: Settings): Promise<void> {
  const path = join(dir, KEEPING_FILE);
  if (keepDeletedMs > 0 || (await readRecord(path))) await writeRecord(path, { keepDeletedMs });
  await writeRecord(join(dir, SETTINGS_FILE), { format: FORMAT, ...settings });
}

/** Without these, a restarted bootstrap node would show the first peer to call as the whole network. */
export async function readKnownNodes(dir: string): Promise<Endpoint[]> {
  const nodes = (await readRecord(join(dir, NODES_FILE)))?.nodes;
  return Array.isArray(nodes) ? nodes.filter(isEndpoint) : [];
}

export function writeKnownNodes(dir: string, nodes: readonly Endpoint[]): Promise<void> {
  return writeRecord(join(dir, NODES_FILE), { nodes });
}

/** How a client gets to this peer: through the peer itself, or the nodes that would know where it went. */
export function entranceOf({ host, port, network }: Settings): Network {
  return network === 'public' ? network : distinctEndpoints([{ host, port }, ...network]);
}

export function joinAddressOf(settings: Settings): string | null {
  if (!settings.swarm) return null;
  return formatPeerAddress({
    scheme: 'swarm-join',
    secret: Buffer.from(settings.swarm.joinSecret, 'hex'),
    key: Buffer.from(settings.swarm.id, 'hex'),
    network: entranceOf(settings),
  });
}
