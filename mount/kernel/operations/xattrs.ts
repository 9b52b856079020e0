import { constants } from 'node:os';
import type { XattrMode } from '../../filesystem.js';
import type { Session } from '../operation.js';
import { beforeLosingCapabilities } from '../privileges.js';
import type { Request } from '../request.js';

const { ENODATA, EOPNOTSUPP, ERANGE } = constants.errno;
const XATTR_CREATE = 1;
const XATTR_REPLACE = 2;
const ACL_KILLS_SGID = 1;
const SET_GID = 0o2000;
const SELINUX_LABEL = Buffer.from('security.selinux');
const CAPABILITIES = Buffer.from('security.capability');
const TRUSTED_PREFIX = Buffer.from('trusted.');
const TERMINATOR = Buffer.alloc(1);

export function getxattr(request: Request, { fileSystem }: Session): number {
  const name = request.getName(8);
  const value = fileSystem.getxattr(request.ino, name);
  if (value !== null) return putValue(request, value);
  // Told that labels are not supported, `ls -l` stops asking for every file's.
  return name.length === SELINUX_LABEL.length && name.equals(SELINUX_LABEL) ? -EOPNOTSUPP : -ENODATA;
}

export function listxattr(request: Request, { fileSystem }: Session): number {
  const parts: Buffer[] = [];
  for (const name of fileSystem.listxattr(request.ino)) {
    if (request.uid === 0 || name.indexOf(TRUSTED_PREFIX) !== 0) parts.push(name, TERMINATOR);
  }
  return putValue(request, Buffer.concat(parts));
}

/** A caller that offers no room asks for the length. */
function putValue(request: Request, value: Buffer): number {
  const roomBytes = request.get32(0);
  if (roomBytes > 0) return value.length > roomBytes ? -ERANGE : request.putBytes(0, value);
  request.put64(0, value.length);
  return 8;
}

export function setxattr(request: Request, { fileSystem, features }: Session): number {
  const { ino } = request;
  const flags = request.get32(4);
  const mode: XattrMode = flags & XATTR_CREATE ? 'create' : flags & XATTR_REPLACE ? 'replace' : 'any';
  const nameAt = features.extendedSetxattr ? 16 : 8;
  const name = request.getName(nameAt);
  fileSystem.setxattr(ino, name, request.getBytes(nameAt + name.length + 1, request.get32(0)), mode);
  if (features.extendedSetxattr && request.get32(8) & ACL_KILLS_SGID && name.includes('posix_acl_access')) {
    const permissions = fileSystem.getattr(ino).mode & 0o7777;
    if (permissions & SET_GID) fileSystem.setattr(ino, { mode: permissions & ~SET_GID });
  }
  return 0;
}

export function removexattr(request: Request, { fileSystem }: Session): number {
  const name = request.getName(0);
  if (name.equals(CAPABILITIES)) beforeLosingCapabilities(request, fileSystem.getattr(request.ino));
  fileSystem.removexattr(request.ino, name);
  return 0;
}
