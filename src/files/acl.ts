/** POSIX ACLs as Linux stores them in an xattr: a version, then entries of tag, permissions and id. */
import { FsError } from '../../mount/filesystem.js';

export const ACCESS_ACL = Buffer.from('system.posix_acl_access');
export const DEFAULT_ACL = Buffer.from('system.posix_acl_default');

const VERSION = 2;
const HEADER_BYTES = 4;
const ENTRY_BYTES = 8;
const [OWNER, GROUP, MASK, OTHER] = [0x01, 0x04, 0x10, 0x20];

/** Where the permissions are that stand for the mode's owner, group and other bits. */
function modeFields(acl: Buffer): [owner: number, group: number, other: number] {
  const byTag = new Map<number, number>();
  const wellFormed = acl.length % ENTRY_BYTES === HEADER_BYTES && acl.readUInt32LE(0) === VERSION;
  for (let at = HEADER_BYTES; wellFormed && at < acl.length; at += ENTRY_BYTES) byTag.set(acl.readUInt16LE(at), at + 2);
  const [owner, group, other] = [byTag.get(OWNER), byTag.get(MASK) ?? byTag.get(GROUP), byTag.get(OTHER)];
  if (owner === undefined || group === undefined || other === undefined) throw new FsError('EINVAL');
  return [owner, group, other];
}

export function permissionsOf(acl: Buffer): number {
  return modeFields(acl).reduce((bits, at) => (bits << 3) | (acl.readUInt16LE(at) & 7), 0);
}

export function withPermissions(acl: Buffer, mode: number): Buffer {
  const changed = Buffer.from(acl);
  for (const [index, at] of modeFields(acl).entries()) changed.writeUInt16LE((mode >> (6 - 3 * index)) & 7, at);
  return changed;
}

/** Whether it says more than a mode can. */
export function isExtended(acl: Buffer): boolean {
  return acl.length > HEADER_BYTES + 3 * ENTRY_BYTES;
}

export function isEmpty(acl: Buffer): boolean {
  return acl.length === 0 || acl.length === HEADER_BYTES;
}
