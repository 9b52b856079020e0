import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { isRcloneAddress, locationOf, parseRcloneAddress } from './rclone/rclone-address.js';
import { StoreError } from './store.js';

const URL_KINDS = ['s3', 'peer', 'swarm', 'table'] as const;
export type StoreKind = 'directory' | 'rclone' | (typeof URL_KINDS)[number];

function schemeOf(address: string): string | undefined {
  if (isRcloneAddress(address)) return 'rclone';
  return /^([a-z][a-z0-9+.-]*):\/\//i.exec(address)?.[1]?.toLowerCase();
}

export function kindOf(address: string): StoreKind {
  const scheme = schemeOf(address);
  if (scheme === undefined) return 'directory';
  if (scheme === 'rclone') return scheme;
  const kind = URL_KINDS.find((known) => known === scheme);
  if (kind) return kind;
  throw new StoreError(
    'refused',
    `${scheme}:// is no kind of store. Give a path, or an s3://, peer://, swarm://, table:// or rclone: address.`,
  );
}

/** The folder or file of a store on this machine, or null. */
export function localPath(address: string): string | null {
  const scheme = schemeOf(address);
  if (scheme === undefined) return address;
  return scheme === 'table' ? address.slice('table://'.length) : null;
}

/** Whether it is a provider's storage, which takes units whether or not it has a label. */
export function isService(address: string): boolean {
  return ['s3', 'rclone'].includes(schemeOf(address) ?? '');
}

/** For text that is no address of ours: without what may be a password or the value of an option. */
export function maskSecrets(text: string): string {
  return text.replace(/:.*@/s, ':...@').replace(/=.*/s, '=...');
}

export const REMOTE_ADVICE =
  'Set it up with `rclone config` and give rclone:REMOTE:PATH, mount it (with sshfs or the like) and give its ' +
  'folder, or give an s3:// or peer:// address. For a new local folder of that name, begin it with ./';

/** What is plainly meant as a URL must not become a folder. */
function refuseBrokenUrl(address: string): void {
  if (schemeOf(address) !== undefined) return;
  const kind = new RegExp(`^(${URL_KINDS.join('|')})(?::|//)`, 'i').exec(address)?.[1]?.toLowerCase();
  if (kind === undefined && !/^[^/]+:\//.test(address)) return;
  if (existsSync(address.replace(/\/.*/s, '')) && (kind === undefined || existsSync(address))) return;
  const problem = kind
    ? `The address that begins with "${address.slice(0, kind.length + 1)}" lacks its "://". Begin it with ${kind}://, or begin a folder's path with ./`
    : `${maskSecrets(address)} looks like another tool's remote address, which scarfs cannot reach, or lacks its "://". ${REMOTE_ADVICE}`;
  throw new StoreError('refused', problem);
}

/** Makes the address mean the same from any working directory. */
export function absoluteAddress(address: string): string {
  if (isRcloneAddress(address)) {
    // A folder of that name is from before there was such a kind of store.
    return existsSync(address) ? resolve(address) : `rclone:${locationOf(parseRcloneAddress(address))}`;
  }
  refuseBrokenUrl(address);
  const path = localPath(address);
  if (path === null) return address;
  if (path === '') throw new StoreError('refused', 'A store has an empty path. Name a folder or a table file.');
  return schemeOf(address) === 'table' ? `table://${resolve(path)}` : resolve(path);
}

/** The address without its secrets, which stand before an `@`, and without its options. */
export function displayAddress(address: string): string {
  if (localPath(address) !== null) return address;
  if (isRcloneAddress(address)) return address.replace(/^(rclone:(?::|[^:]*,)).*|\p{Cc}.*/isu, '$1...');
  return address.replace(/^([^:]+:\/\/)[^?]*@/, '$1').replace(/[?#].*$/s, '');
}
