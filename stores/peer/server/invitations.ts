import { randomBytes } from 'node:crypto';
import { readdir, unlink } from 'node:fs/promises';
import { join } from 'node:path';
import { tolerate } from '../../directory/disk.js';
import { syncFolder } from '../../directory/plain-disk.js';
import { StoreError } from '../../store.js';
import { invitationSecret, KEY_BYTES, peerKeyPair } from '../keys.js';
import { formatPeerAddress } from '../peer-address.js';
import { isCount, isKey, readRecord, writeRecord } from './records.js';
import { entranceOf, requireSettings, type Settings } from './settings.js';

/** Each invitation is one file, so that other processes can add and revoke them while the peer runs. */

/** The invitation that a new peer starts with. */
export const FIRST_INVITATION = 'default';
/** The space of the swarm's client. No invitation may have this name. */
export const SWARM_SPACE = 'swarm';
const NAME = /^[a-z0-9][a-z0-9._-]{0,63}$/;
const SUFFIX = '.json';
/** How long its space keeps things. It outlasts the invitation, which is made anew after an attack, and an earlier scarfs. */
const KEEPING = '.keeping';

export interface Terms {
  /** Null leaves only the peer's own quota. */
  quotaBytes: number | null;
  /** Null leaves it to the peer's own setting. */
  keepDeletedMs: number | null;
}

export interface Invitation extends Terms {
  name: string;
  nonce: string;
}

export function invitationsFolder(dir: string): string {
  return join(dir, 'invitations');
}

export function spaceFolder(dir: string, name: string): string {
  return join(dir, 'spaces', name);
}

function isName(name: string): boolean {
  return NAME.test(name) && name !== SWARM_SPACE;
}

function pathOf(dir: string, name: string): string {
  if (isName(name)) return join(invitationsFolder(dir), name + SUFFIX);
  throw new StoreError(
    'refused',
    `Name an invitation with up to 64 lower-case letters, digits, dots, dashes or underscores, other than "${SWARM_SPACE}".`,
  );
}

/** A damaged file invites nobody. */
async function readInvitation(dir: string, name: string): Promise<Invitation | null> {
  const { nonce, quotaBytes } = (await readRecord(pathOf(dir, name))) ?? {};
  const isTerm = (value: unknown): value is number | null => value === null || isCount(value);
  return isKey(nonce) && isTerm(quotaBytes)
    ? { name, nonce, quotaBytes, keepDeletedMs: await keepingOf(dir, name) }
    : null;
}

export async function readInvitations(dir: string): Promise<Invitation[]> {
  const invitations: Invitation[] = [];
  for (const file of (await readdir(invitationsFolder(dir))).sort()) {
    const name = file.slice(0, -SUFFIX.length);
    const invitation = file.endsWith(SUFFIX) && isName(name) ? await readInvitation(dir, name) : null;
    if (invitation) invitations.push(invitation);
  }
  return invitations;
}

export function secretOf({ seed }: Pick<Settings, 'seed'>, { nonce }: Invitation): Buffer {
  return invitationSecret(Buffer.from(seed, 'hex'), Buffer.from(nonce, 'hex'));
}

export function addressOf(settings: Settings, invitation: Invitation): string {
  const key = peerKeyPair(Buffer.from(settings.seed, 'hex')).publicKey;
  return formatPeerAddress({
    scheme: 'peer',
    secret: secretOf(settings, invitation),
    key,
    network: entranceOf(settings),
  });
}

async function keepingOf(dir: string, name: string): Promise<number | null> {
  const { keepDeletedMs } = (await readRecord(pathOf(dir, name) + KEEPING)) ?? {};
  return isCount(keepDeletedMs) ? keepDeletedMs : null;
}

/** Adds an invitation, or changes the terms of one that exists. */
export async function writeInvitation(
  dir: string,
  name: string,
  quotaBytes?: number,
  keepDeletedMs?: number,
): Promise<Invitation> {
  const known = await readInvitation(dir, name);
  if (known && quotaBytes === undefined && keepDeletedMs === undefined) return known;
  const fields = {
    nonce: known?.nonce ?? randomBytes(KEY_BYTES).toString('hex'),
    quotaBytes: quotaBytes ?? known?.quotaBytes ?? null,
  };
  if (keepDeletedMs !== undefined) await writeRecord(pathOf(dir, name) + KEEPING, { keepDeletedMs });
  await writeRecord(pathOf(dir, name), fields);
  return { name, ...fields, keepDeletedMs: await keepingOf(dir, name) };
}

/** Returns the invitation's peer:// address. */
export async function invite(dir: string, name: string, quotaBytes?: number, keepDeletedMs?: number): Promise<string> {
  const settings = await requireSettings(dir);
  return addressOf(settings, await writeInvitation(dir, name, quotaBytes, keepDeletedMs));
}

/** The space stays, and a new invitation of the same name opens it under a new secret. */
export async function revoke(dir: string, name: string): Promise<void> {
  await requireSettings(dir);
  if ((await unlink(pathOf(dir, name)).catch(tolerate('ENOENT'))) === null) {
    throw new StoreError('refused', `There is no invitation named ${name}. See them with --list.`);
  }
  await syncFolder(invitationsFolder(dir));
}
