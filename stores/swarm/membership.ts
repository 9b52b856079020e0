import { timingSafeEqual } from 'node:crypto';
import type HyperDHT from 'hyperdht';
import type { Endpoint } from 'hyperdht';
import { clientKeyPair, joinSecretOf, KEY_BYTES, membershipProof } from '../peer/keys.js';
import { parsePeerAddress, type Scheme } from '../peer/peer-address.js';
import { StoreError } from '../store.js';
import { compareDistance, type LookupResult, type Placed } from './routing-guard.js';

/** Our own DHT command, clear of the library's. It carries a swarm's id, and a member answers with its key and proof. */
export const FIND_MEMBERS = 0x5caf;
/** Each retry adds a second to a lookup that meets a dead node. */
const RETRIES = 1;
const LONGEST_LOOKUP_MS = 15_000;
/** Twice what a lookup keeps, so that dead nodes among them do not make a part of the swarm look like all of it. */
const REFERRALS = 40;

export interface SwarmAddress {
  secret: Buffer;
  id: Buffer;
  joinSecret: Buffer;
  network: readonly Endpoint[];
}

/** A node that answered a lookup. Routing is not authenticated, so this is only what it claims. */
export interface Claim extends Placed {
  readonly endpoint: Endpoint;
  /** Null if it gave no proof that the key is a member's. */
  readonly key: string | null;
}

export function parseSwarmAddress(address: string, schemes: readonly Scheme[]): SwarmAddress {
  const { scheme, secret, key, network } = parsePeerAddress(address, schemes);
  if (scheme === 'swarm' && !clientKeyPair(secret).publicKey.equals(key)) {
    throw new StoreError(
      'refused',
      'The secret in the swarm:// address is not that of the swarm. Copy the address again.',
    );
  }
  const joinSecret = scheme === 'swarm' ? joinSecretOf(secret) : secret;
  return { secret, id: key, joinSecret, network: network === 'public' ? [] : network };
}

/** The library refers to nodes that are only roughly the nearest, and the routing guard's check needs the true ones. */
function referExactly({ table }: HyperDHT): void {
  const roughly = table.closest.bind(table);
  table.closest = (target, count = REFERRALS) =>
    roughly(target, Number.POSITIVE_INFINITY)
      .sort((left, right) => compareDistance(target, left.id, right.id))
      .slice(0, count);
}

/** Nodes outside the swarm go on answering that they do not know the command, which keeps them out of the results. */
export function answerLookups(dht: HyperDHT, swarm: { id: string; joinSecret: string }, publicKey: Buffer): void {
  const id = Buffer.from(swarm.id, 'hex');
  const card = Buffer.concat([publicKey, membershipProof(Buffer.from(swarm.joinSecret, 'hex'), publicKey)]);
  referExactly(dht);
  const answerOthers = dht.onrequest.bind(dht);
  dht.onrequest = (request) => {
    if (request.command !== FIND_MEMBERS) return answerOthers(request);
    if (!request.target || !request.value?.equals(id)) return false;
    request.reply(card, { token: false });
    return true;
  };
}

function provenKey(joinSecret: Buffer, card: Buffer | null): string | null {
  if (card?.length !== 2 * KEY_BYTES) return null;
  const key = card.subarray(0, KEY_BYTES);
  return timingSafeEqual(card.subarray(KEY_BYTES), membershipProof(joinSecret, key)) ? key.toString('hex') : null;
}

/** Every node on the way sees `target`: only the routing guard may choose it. */
export async function findMembers(dht: HyperDHT, swarm: SwarmAddress, target: Buffer): Promise<LookupResult<Claim>> {
  const query = dht.query({ target, command: FIND_MEMBERS, value: swarm.id }, { retries: RETRIES });
  const timer = setTimeout(() => query.destroy(), LONGEST_LOOKUP_MS);
  await query.finished().catch(() => {});
  clearTimeout(timer);
  const nodes = query.closestReplies.map(({ from: { id, host, port }, value }) => ({
    id,
    endpoint: { host, port },
    key: provenKey(swarm.joinSecret, value),
  }));
  return { nodes, whole: nodes.length < query.k };
}
