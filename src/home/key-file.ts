/** The key file wraps the master key, and names the stores so that a damaged key-list can be rebuilt. */
import { createHash } from 'node:crypto';
import type { StoreSpec } from '../../stores/store.js';
import { NONCE_BYTES, seal, sealFor, unseal, unsealWith } from '../codec/box.js';
import { KEY_BYTES } from '../codec/codec.js';
import { fromHex, homeFileKey, unwrapKey } from '../codec/keys.js';
import { FORMAT_VERSION, requireKnownVersion } from '../codec/label.js';
import { isAllowedCost, type KdfCost, SALT_BYTES, stretch } from '../codec/passphrase.js';
import { parseRecoveryKey, recoveryKeyIn, resemblesRecoveryKey } from '../codec/recovery-key.js';
import { encodeValue, Fields } from '../codec/values.js';
import { ScarfsError } from '../errors.js';
import type { KeyList } from '../keylist/keylist.js';
import type { Recipient } from '../keylist/settings.js';
import type { World } from '../world.js';

const CHECK_BYTES = 8;

/** A passphrase is normalised before use. A recovery key is the text that `init` printed. */
export type Secret = { passphrase: string } | { recoveryKey: string };

export interface KeyFileContent {
  readonly salt: Buffer;
  readonly cost: KdfCost;
  readonly recipients: readonly Recipient[];
  /** While the key changes: those whose secret is being replaced. They are given the first key alone. */
  readonly leaving?: readonly Recipient[];
  /** There are several only while the key-list changes its key. */
  readonly masterKeys: readonly Buffer[];
  readonly stores: readonly (StoreSpec & { id: string; detached?: boolean })[];
}

export interface Unlocked extends Pick<KeyFileContent, 'masterKeys' | 'stores'> {
  readonly secretKey: Buffer;
  /** Whether the file was written for the time that a secret is being replaced. */
  readonly isInterim?: boolean;
}

export function keyFileContentOf({ settings, stores }: KeyList): KeyFileContent {
  const { salt, memoryKiB, passes } = settings.require('constants');
  const { masterKey, passphrase, recovery } = settings.require('identity');
  return {
    salt: fromHex(salt),
    cost: { memoryKiB, passes },
    recipients: [passphrase, recovery],
    masterKeys: [fromHex(masterKey)],
    stores: stores.names().map((id) => {
      const { address, credentials, detached } = stores.require(id);
      return { id, address, credentials, detached };
    }),
  };
}

/** Tells a damaged file from a wrong passphrase. */
function checksum(body: Buffer): Buffer {
  return createHash('sha256').update(body).digest().subarray(0, CHECK_BYTES);
}

export function encodeKeyFile(
  { salt, cost, recipients, leaving = [], masterKeys, stores }: KeyFileContent,
  world: World,
): Buffer {
  const wrap = ({ publicKey }: Recipient, keys: readonly Buffer[]): Buffer =>
    sealFor(fromHex(publicKey), world.randomBytes(KEY_BYTES), Buffer.concat(keys));
  const wraps = [
    ...recipients.map((one) => wrap(one, masterKeys)),
    ...leaving.map((one) => wrap(one, masterKeys.slice(0, 1))),
  ];
  const pool = seal(
    homeFileKey(masterKeys[0] as Buffer),
    world.randomBytes(NONCE_BYTES),
    Buffer.from(JSON.stringify(stores)),
  );
  const body = encodeValue([FORMAT_VERSION, salt, cost.memoryKiB, cost.passes, wraps, pool]);
  return Buffer.concat([body, checksum(body)]);
}

/** What a secret may stand for. A recovery key is also accepted where the passphrase is asked for. */
export async function secretKeysOf(secret: Secret, salt: Buffer, cost: KdfCost): Promise<Buffer[]> {
  if ('recoveryKey' in secret) return [parseRecoveryKey(secret.recoveryKey)];
  const asRecoveryKey = recoveryKeyIn(secret.passphrase);
  return [...(asRecoveryKey ? [asRecoveryKey] : []), await stretch(secret.passphrase, salt, cost)];
}

/**
 * For a secret that has opened nothing: true if it is a sound recovery key, and throws if it is a mistyped
 * one. Not to be asked sooner, since a passphrase may look like a recovery key.
 */
export function isForeignRecoveryKey(secret: Secret): boolean {
  if ('recoveryKey' in secret) return true;
  if (!resemblesRecoveryKey(secret.passphrase)) return false;
  parseRecoveryKey(secret.passphrase);
  return true;
}

export async function unlockKeyFile(bytes: Buffer, secret: Secret): Promise<Unlocked> {
  const subject = "The home's key file";
  const damaged = new ScarfsError(
    'damaged',
    `${subject} is damaged. Use \`scarfs recover\` with a new --home, and copy its file \`key\` over this one, which keeps what was not synced.`,
  );
  const body = bytes.subarray(0, -CHECK_BYTES);
  if (!checksum(body).equals(bytes.subarray(-CHECK_BYTES))) throw damaged;
  const fields = Fields.of(body, subject);
  requireKnownVersion(fields.number(), subject);
  const salt = fields.bytes(SALT_BYTES);
  const cost = { memoryKiB: fields.number(), passes: fields.number() };
  if (!isAllowedCost(cost)) throw damaged;
  const wraps = fields.each((items) => items.bytes());
  for (const secretKey of await secretKeysOf(secret, salt, cost)) {
    const keys = wraps.map((wrap) => unsealWith(unwrapKey(secretKey), wrap)).find((plain) => plain !== null);
    if (!keys) continue;
    const masterKeys = Array.from({ length: keys.length / KEY_BYTES }, (_, index) =>
      keys.subarray(index * KEY_BYTES, (index + 1) * KEY_BYTES),
    );
    const pool = masterKeys[0] && unseal(homeFileKey(masterKeys[0]), fields.bytes());
    if (!pool) throw damaged;
    return { secretKey, masterKeys, stores: JSON.parse(pool.toString()), isInterim: wraps.length > 2 };
  }
  if (isForeignRecoveryKey(secret))
    throw new ScarfsError('wrong-passphrase', 'This recovery key belongs to another volume, or has been replaced.');
  throw new ScarfsError(
    'wrong-passphrase',
    'Wrong passphrase. If it is forgotten, give the recovery key in its place.',
  );
}
