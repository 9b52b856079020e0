import { createHmac } from 'node:crypto';
import HyperDHT, { type KeyPair } from 'hyperdht';

/** Every derivation that peers and swarms use. Secrets, seeds and public keys all have this size. */
export const KEY_BYTES = 32;

function derive(secret: Buffer, purpose: string, input: Buffer = Buffer.alloc(0)): Buffer {
  return createHmac('sha256', secret).update(`scarfs/1 ${purpose}\0`).update(input).digest();
}

export function peerKeyPair(seed: Buffer): KeyPair {
  return HyperDHT.keyPair(derive(seed, 'peer key'));
}

export function invitationSecret(seed: Buffer, nonce: Buffer): Buffer {
  return derive(seed, 'invitation', nonce);
}

/** From the secret of a peer:// or swarm:// address. A swarm's id is this public key. */
export function clientKeyPair(secret: Buffer): KeyPair {
  return HyperDHT.keyPair(derive(secret, 'client key'));
}

/** All that a member holds. It does not give the swarm's secret, so no member can act as the client. */
export function joinSecretOf(swarmSecret: Buffer): Buffer {
  return derive(swarmSecret, 'join secret');
}

export function membershipProof(joinSecret: Buffer, publicKey: Buffer): Buffer {
  return derive(joinSecret, 'member', publicKey);
}

/** The points alternate between the halves of the id space, so that a few reach most of a small swarm. */
export function keeperPoint(swarmSecret: Buffer, index: number): Buffer {
  const point = derive(swarmSecret, 'keeper point', Buffer.from(String(index)));
  point[0] = ((point[0] as number) & 0x7f) | ((index & 1) << 7);
  return point;
}
