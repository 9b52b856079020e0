/**
 * When a file loses setuid, setgid and its capabilities, by the rules of the kernel's fs/attr.c. The kernel leaves this
 * to us, which spares it a request before each write. Only files with one of the two bits cost a look at the caller.
 */
import { constants } from 'node:fs';
import { type Attributes, FsError } from '../filesystem.js';
import { type Caller, callerOf, isInChown } from './caller.js';
import type { Session } from './operation.js';
import type { Request } from './request.js';

const [SET_UID, SET_GID] = [0o4000, 0o2000];

function hasSetId({ mode }: Attributes): boolean {
  return (mode & (SET_UID | SET_GID)) !== 0 && (mode & constants.S_IFMT) !== constants.S_IFDIR;
}

/** Setgid on a file that its group cannot run gives no privilege, and a member of the group leaves it. */
function bitsAtStake({ mode, gid }: Attributes, caller: Caller): number {
  const keepsGid = !(mode & constants.S_IXGRP) && (caller.keepsSetId || caller.groups.includes(gid));
  return mode & (keepsGid ? SET_UID : SET_UID | SET_GID);
}

/** The bits that a change of content takes away. `unprivileged`: the kernel has said that the caller cannot keep them. */
export function lostByWriting(request: Request, file: Attributes, unprivileged: boolean): number {
  if (!hasSetId(file)) return 0;
  const caller = callerOf(request);
  return caller.keepsSetId && !unprivileged ? 0 : bitsAtStake(file, caller);
}

export function lostByChown(request: Request, file: Attributes): number {
  return hasSetId(file) ? bitsAtStake(file, callerOf(request)) : 0;
}

/** A request that changes nothing is chown(-1, -1), or else comes before a change of content. */
export function lostByEmptyChange(request: Request, file: Attributes, { openFiles }: Session): number {
  if (!hasSetId(file)) return 0;
  if (!openFiles.isWritable(file.ino) || isInChown(request)) return requireMayChown(request, file);
  const caller = callerOf(request);
  // This may be a chown that we could not see, so a stranger loses nothing before the change of content itself.
  // But overlayfs has checked the caller, and remembers the mode in this reply.
  const isOverlay = caller.uid !== request.uid;
  return isOverlay || caller.actsFor(file.uid) ? lostByWriting(request, file, false) : 0;
}

/** The kernel removes a file's capabilities before it asks for the chown, so one that will fail must fail here. */
export function beforeLosingCapabilities(request: Request, file: Attributes): void {
  if (hasSetId(file) && isInChown(request)) requireMayChown(request, file);
}

function requireMayChown(request: Request, file: Attributes): number {
  const caller = callerOf(request);
  const bits = bitsAtStake(file, caller);
  if (bits !== 0 && !caller.actsFor(file.uid)) throw new FsError('EPERM');
  return bits;
}

/** For an operation whose reply carries no mode. */
export function beforeWriting(request: Request, session: Session, ino: number, unprivileged = false): void {
  const { fileSystem, notices } = session;
  const bits = lostByWriting(request, fileSystem.getattr(ino), unprivileged);
  fileSystem.dropPrivileges(ino, bits);
  if (bits !== 0) notices.modeChanged(ino);
}
