/**
 * How a passphrase leads to the master key. Each holder has two anchors, one on the passphrase's trail
 * and one on the recovery key's, with its share of the master key sealed for that secret.
 */
import { publicKeyOf, sealFor, unsealWith } from '../codec/box.js';
import { keysFrom, SHARE_BYTES, shareFor, splitKey } from '../codec/key-shares.js';
import { anchorTrailKey, fromHex, successionKey, successionProof, unwrapKey } from '../codec/keys.js';
import type { Fields, Value } from '../codec/values.js';
import type { Identity, Recipient } from '../keylist/settings.js';
import type { World } from '../world.js';
import type { Pin, PinSite, Trail } from './trail.js';

export function recipientOf(secretKey: Buffer): Recipient {
  return {
    trailKey: anchorTrailKey(secretKey).toString('hex'),
    publicKey: publicKeyOf(unwrapKey(secretKey)).toString('hex'),
  };
}

/** Any old copy of the home has its key. */
export function anchorTrail({ trailKey }: Pick<Recipient, 'trailKey'>): Trail {
  return { key: fromHex(trailKey), levels: 3, isOpen: true, check: (record) => readAnchor(record, 0) };
}

export const termOfNotice = (record: Fields): number => (record.done ? 0 : record.number());

/** Says that this recovery key was replaced. Without it, a home that knows no present secret would take the stores for wiped. */
export function noticeFor(trailKey: string): Pin {
  const trail = { key: fromHex(trailKey), levels: 1, isOpen: true, check: termOfNotice };
  return { trail, level: 0, number: 0, twin: 'plain' };
}

export async function newIdentity(
  world: World,
  { threshold, ...rest }: Omit<Identity, 'stamp' | 'masterKey' | 'shares'>,
): Promise<Identity> {
  const masterKey = world.randomBytes(32);
  const shares = (await splitKey(masterKey, threshold)).toString('hex');
  const stamp = world.randomBytes(16).toString('hex');
  return { ...rest, stamp, masterKey: masterKey.toString('hex'), threshold, shares };
}

export interface Anchor {
  readonly edition: number;
  readonly stamp: string;
  readonly threshold: number;
  readonly sealedShare: Buffer;
  /** The store's id, and a member's key. Absent in the anchors of an earlier scarfs. */
  readonly holder?: Buffer;
  /** One for each earlier master key that its maker knew. */
  readonly proofs?: readonly Buffer[];
  /** Of the writer that put it. Only with `proofs`. */
  readonly term?: number;
}

export function anchorRecord(
  world: World,
  identity: Identity,
  recipient: Recipient,
  holder: PinSite,
  term = 0,
): Value[] {
  const share = shareFor(fromHex(identity.shares), holder.id);
  const stamp = fromHex(identity.stamp);
  const proofs = identity.forerunners?.map((key) => successionProof(fromHex(key), identity.threshold, stamp));
  return [
    stamp,
    identity.threshold,
    sealFor(fromHex(recipient.publicKey), world.randomBytes(32), share),
    holder.identity,
    ...(proofs ? [proofs, term] : []),
  ];
}

export function readAnchor(record: Fields, edition: number): Anchor {
  const anchor = {
    edition,
    stamp: record.bytes(16).toString('hex'),
    threshold: record.number(1, 64),
    sealedShare: record.bytes(),
  };
  if (record.done) return anchor;
  const holder = record.bytes();
  if (record.done) return { ...anchor, holder };
  return { ...anchor, holder, proofs: record.each((proofs) => proofs.bytes()), term: record.number() };
}

/** Whether its maker once had this master key, as the holder of an earlier home never did. */
export function descendsFrom({ stamp, threshold, proofs = [] }: Anchor, masterKey: Buffer): boolean {
  const wanted = successionProof(successionKey(masterKey), threshold, fromHex(stamp));
  return proofs.some((proof) => proof.equals(wanted));
}

/** The master keys that the anchors of one split may stand for. */
export function masterKeysFrom(anchors: readonly Anchor[], secretKey: Buffer): Promise<Buffer[]> {
  const shares = anchors.flatMap(({ sealedShare }) => {
    const share = unsealWith(unwrapKey(secretKey), sealedShare);
    return share?.length === SHARE_BYTES ? [share] : [];
  });
  return keysFrom(shares, anchors[0]?.threshold ?? 1);
}
