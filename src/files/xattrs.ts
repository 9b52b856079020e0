import { FsError, type XattrMode } from '../../mount/filesystem.js';
import { encodeValue, Fields } from '../codec/values.js';
import type { Inode } from '../keylist/inodes.js';
import { ACCESS_ACL, DEFAULT_ACL, isEmpty, isExtended, permissionsOf, withPermissions } from './acl.js';
import { isDirectory, isSymlink } from './nodes.js';

export const CAPABILITIES = Buffer.from('security.capability');
const MAX_NAME_BYTES = 255;
const MAX_VALUE_BYTES = 65_536;
/** All of an inode's attributes are written with it, each time it changes. */
const MAX_TOTAL_BYTES = 256 * 1024;
const NAMESPACES = /^(user|trusted|security)\./;

type Pair = [name: Buffer, value: Buffer];

export function xattrsOf({ xattrs }: Inode): Pair[] {
  const pairs: Pair[] = [];
  const fields = xattrs && Fields.of(xattrs, 'The key-list');
  while (fields && !fields.done) pairs.push([fields.bytes(), fields.bytes()]);
  return pairs;
}

export function getXattr(inode: Inode, name: Buffer): Buffer | null {
  return (inode.xattrs && xattrsOf(inode).find(([one]) => one.equals(name))?.[1]) ?? null;
}

/** Null removes it. */
export function storeXattr(inode: Inode, name: Buffer, value: Buffer | null): void {
  const pairs = xattrsOf(inode).filter(([one]) => !one.equals(name));
  if (value) pairs.push([name, value]);
  const encoded = pairs.length > 0 ? encodeValue(pairs.flat()) : null;
  if (encoded && encoded.length > MAX_TOTAL_BYTES) throw new FsError('ENOSPC');
  inode.xattrs = encoded;
}

function requireStorable(name: Buffer): void {
  const prefix = NAMESPACES.exec(name.toString('latin1'))?.[0];
  if (prefix === undefined) throw new FsError('EOPNOTSUPP');
  if (prefix.length === name.length) throw new FsError('EINVAL');
}

function isAcl(name: Buffer): boolean {
  return name.equals(ACCESS_ACL) || name.equals(DEFAULT_ACL);
}

/** The kernel asks for these before it writes to a file or lists it. */
function isOftenAsked(name: Buffer): boolean {
  return name.length === CAPABILITIES.length ? name.equals(CAPABILITIES) : isAcl(name);
}

/** Refuses a name that cannot be set. One that is stored already can be read and removed, whatever it is. */
export function readXattr(inode: Inode, name: Buffer): Buffer | null {
  const value = getXattr(inode, name);
  if (value === null && !isOftenAsked(name)) requireStorable(name);
  return value;
}

export function setXattr(inode: Inode, name: Buffer, value: Buffer, mode: XattrMode): void {
  if (name.length === 0 || name.length > MAX_NAME_BYTES) throw new FsError('ERANGE');
  if (value.length > MAX_VALUE_BYTES) throw new FsError('E2BIG');
  if (isAcl(name)) {
    setAcl(inode, name, isEmpty(value) ? null : value);
    return;
  }
  requireStorable(name);
  const exists = getXattr(inode, name) !== null;
  if (mode === 'create' && exists) throw new FsError('EEXIST');
  if (mode === 'replace' && !exists) throw new FsError('ENODATA');
  storeXattr(inode, name, value);
}

export function removeXattr(inode: Inode, name: Buffer): void {
  if (!isAcl(name) && readXattr(inode, name) === null) throw new FsError('ENODATA');
  storeXattr(inode, name, null);
}

function setAcl(inode: Inode, name: Buffer, acl: Buffer | null): void {
  const permissions = acl && permissionsOf(acl);
  if (name.equals(DEFAULT_ACL)) {
    if (acl && !isDirectory(inode)) throw new FsError('EACCES');
    storeXattr(inode, name, acl);
    return;
  }
  storeXattr(inode, name, acl && isExtended(acl) ? acl : null);
  if (permissions !== null) inode.mode = (inode.mode & ~0o777) | permissions;
}

/** Keeps the access ACL in step with the mode. */
export function setPermissions(inode: Inode, mode: number): void {
  inode.mode = (inode.mode & ~0o7777) | (mode & 0o7777);
  const acl = getXattr(inode, ACCESS_ACL);
  if (acl) storeXattr(inode, ACCESS_ACL, withPermissions(acl, mode));
}

/** Gives a new node its parent's default ACL or, if there is none, applies the umask. */
export function inheritPermissions(inode: Inode, parent: Inode, umask: number): void {
  if (isSymlink(inode)) return;
  const inherited = getXattr(parent, DEFAULT_ACL);
  if (!inherited) inode.mode &= ~(umask & 0o777);
  else setAcl(inode, ACCESS_ACL, withPermissions(inherited, inode.mode & permissionsOf(inherited)));
  if (inherited && isDirectory(inode)) storeXattr(inode, DEFAULT_ACL, inherited);
}
