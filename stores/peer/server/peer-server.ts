import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import type HyperDHT from 'hyperdht';
import type { KeyPair, SecretStream } from 'hyperdht';
import { StoreError } from '../../store.js';
import { answerLookups } from '../../swarm/membership.js';
import { destroyNode } from '../client-node.js';
import { peerKeyPair } from '../keys.js';
import { formatPeerAddress } from '../peer-address.js';
import { STATUS } from '../protocol.js';
import { answerGuest, turnAway } from './answers.js';
import { type Choices, configure } from './configure.js';
import { lockFolder } from './folder-lock.js';
import { followHost } from './follow-host.js';
import { Guests } from './guests.js';
import {
  addressOf,
  FIRST_INVITATION,
  invitationsFolder,
  readInvitations,
  spaceFolder,
  writeInvitation,
} from './invitations.js';
import { makeFolder } from './records.js';
import { bindNode, meetNeighbours } from './server-node.js';
import {
  entranceOf,
  joinAddressOf,
  readKnownNodes,
  readSettings,
  type Settings,
  writeKnownNodes,
  writeSettings,
} from './settings.js';

export const MAX_GUEST_STREAMS = 32;
/** Beyond this many refusals under way, a stranger's handshake gets no answer at all. */
const MAX_REFUSALS = 32;
const MAX_SAVED_NODES = 32;
const UPKEEP_MS = 3000;
const REPORT_EVERY_MS = 60_000;

export interface PeerOptions extends Choices {
  dir: string;
  /** Receives notices for the peer's owner. They hold no secrets. */
  log?: (message: string) => void;
}

export interface Peer {
  readonly settings: Settings;
  /** In hex. */
  readonly key: string;
  /** The peer:// address of the first invitation, unless that is revoked or the peer began in a swarm. */
  readonly invitation: string | null;
  /** Only from the start that founded the swarm: no peer keeps it. */
  readonly swarmAddress: string | null;
  readonly joinAddress: string | null;
  /** Settles when the peer has made itself known: true if any other node answered. */
  readonly announced: Promise<boolean>;
  close(): Promise<void>;
}

/** Run last to first. */
type Cleanups = (() => unknown)[];

/** A failing disk fails every request, and must not fill the log. */
function throttled(log: (message: string) => void): (error: unknown) => void {
  let reportedAtMs = Number.NEGATIVE_INFINITY;
  return (error) => {
    if (performance.now() - reportedAtMs < REPORT_EVERY_MS) return;
    reportedAtMs = performance.now();
    log(error instanceof Error ? error.message : String(error));
  };
}

function listen(
  dht: HyperDHT,
  keyPair: KeyPair,
  guests: Guests,
  isPublic: boolean,
  report: (error: unknown) => void,
): {
  listening: Promise<unknown>;
  close(): Promise<void>;
} {
  let refusalCount = 0;
  const hasRoom = (key: Buffer): boolean => (guests.find(key)?.streams.size ?? MAX_GUEST_STREAMS) < MAX_GUEST_STREAMS;
  const firewall = async (key: Buffer): Promise<boolean> => {
    if (!guests.find(key) && refusalCount < MAX_REFUSALS) await guests.reload();
    return !hasRoom(key) && refusalCount >= MAX_REFUSALS;
  };
  const accept = (stream: SecretStream): void => {
    stream.on('error', () => {});
    const guest = guests.find(stream.remotePublicKey);
    if (guest && hasRoom(stream.remotePublicKey)) {
      guest.streams.add(stream);
      stream.once('close', () => guest.streams.delete(stream));
      answerGuest(stream, guest, report);
    } else if (refusalCount < MAX_REFUSALS) {
      refusalCount++;
      stream.once('close', () => refusalCount--);
      const withoutSpace = guests.isInvited(stream.remotePublicKey) ? STATUS.diskFault : STATUS.notInvited;
      turnAway(stream, guest ? STATUS.tooManyConnections : withoutSpace);
    } else stream.destroy();
  };
  const server = dht.createServer({ firewall, shareLocalAddress: isPublic }, accept);
  return { listening: server.listen(keyPair).catch(report), close: () => server.close() };
}

/** Saves the node's neighbours as they change, and looks for the network again when it has none. */
function keepNeighbours(dht: HyperDHT, dir: string, report: (error: unknown) => void): () => Promise<void> {
  let savedText = '';
  let saving = Promise.resolve();
  const save = (): Promise<void> => {
    const nodes = dht.toArray({ limit: MAX_SAVED_NODES });
    const text = nodes
      .map(({ host, port }) => `${host}:${port}`)
      .sort()
      .join();
    if (nodes.length > 0 && text !== savedText) saving = saving.then(() => writeKnownNodes(dir, nodes)).catch(report);
    savedText = text;
    return saving;
  };
  const timer = setInterval(() => {
    if (dht.toArray({ limit: 1 }).length === 0) dht.refresh();
    else void save();
  }, UPKEEP_MS);
  return () => {
    clearInterval(timer);
    return save();
  };
}

async function start(options: PeerOptions, cleanups: Cleanups): Promise<Omit<Peer, 'close'> & { ownHost: string }> {
  const dir = resolve(options.dir);
  const report = throttled(options.log ?? (() => {}));
  // Bad choices are refused before anything is created.
  configure(await readSettings(dir), options);
  await makeFolder(dir);
  cleanups.push(await lockFolder(dir));
  const saved = await readSettings(dir);
  if (!saved && existsSync(spaceFolder(dir, ''))) {
    throw new StoreError('refused', `${dir} has spaces but no peer.json. Restore that file, or choose another --dir.`);
  }
  const { settings, swarmSecret } = configure(saved, options);
  const isPublic = settings.network === 'public';
  const keepsNodes = !isPublic && saved?.network !== 'public';
  const { dht, port, ownHost } = await bindNode(settings, keepsNodes ? await readKnownNodes(dir) : []);
  cleanups.push(() => destroyNode(dht));
  settings.port = port;

  await makeFolder(invitationsFolder(dir));
  if (!saved && !settings.swarm) await writeInvitation(dir, FIRST_INVITATION);
  await writeSettings(dir, settings);
  const guests = new Guests(dir, settings, report);
  cleanups.push(() => guests.close());
  await guests.start();

  const keyPair = peerKeyPair(Buffer.from(settings.seed, 'hex'));
  const server = listen(dht, keyPair, guests, isPublic, report);
  // Not awaited: it says goodbye to other nodes, which destroying the node cuts short.
  cleanups.push(() => void server.close());
  if (settings.swarm) answerLookups(dht, settings.swarm, keyPair.publicKey);
  if (!isPublic) cleanups.push(keepNeighbours(dht, dir, report));

  const first = (await readInvitations(dir)).find(({ name }) => name === FIRST_INVITATION);
  const swarmId = Buffer.from(settings.swarm?.id ?? '', 'hex');
  return {
    ownHost,
    settings,
    key: keyPair.publicKey.toString('hex'),
    invitation: first ? addressOf(settings, first) : null,
    swarmAddress:
      swarmSecret &&
      formatPeerAddress({ scheme: 'swarm', secret: swarmSecret, key: swarmId, network: entranceOf(settings) }),
    joinAddress: joinAddressOf(settings),
    announced: Promise.all([meetNeighbours(dht), isPublic && server.listening]).then(
      ([wasHeard]) => wasHeard,
      () => false,
    ),
  };
}

/** Serves the folder until `close`. Clients can find the peer once `announced` has settled. */
export async function startPeer(options: PeerOptions): Promise<Peer> {
  const cleanups: Cleanups = [];
  const stop = async (): Promise<void> => {
    for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
  };
  const { ownHost, ...peer } = await start(options, cleanups).catch(async (error: unknown) => {
    await stop();
    throw error;
  });
  const { host, network } = peer.settings;
  const { dir, log = () => {} } = options;
  const restart = async (address: string): Promise<void> => {
    await stop();
    await start({ dir, log }, cleanups);
    log(`${host} is now ${address}, and the peer has moved there.`);
  };
  const stopFollowing = followHost(network === 'public' ? ownHost : host, ownHost, restart, throttled(log));
  let closing: Promise<void> | undefined;
  return { ...peer, close: () => (closing ??= stopFollowing().then(stop)) };
}
