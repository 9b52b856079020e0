import { type AttributeChanges, type Eventually, FsError, type Time } from '../../filesystem.js';
import { after, type Session } from '../operation.js';
import { lostByChown, lostByEmptyChange, lostByWriting } from '../privileges.js';
import type { Request } from '../request.js';

const MODE = 1 << 0;
const UID = 1 << 1;
const GID = 1 << 2;
const SIZE = 1 << 3;
const ATIME = 1 << 4;
const MTIME = 1 << 5;
const ATIME_NOW = 1 << 7;
const MTIME_NOW = 1 << 8;
const KILL_SUIDGID = 1 << 11;
const ANY_CHANGE = MODE | UID | GID | SIZE | ATIME | MTIME;

const BLOCK_BYTES = 4096;
/** There is no table of inodes to run out of, but some programs refuse a drive that reports none free. */
const FREE_INODES = 2 ** 32;

export function getattr(request: Request, { fileSystem, readOnly }: Session): Eventually<number> {
  if (!readOnly) return request.putAttributes(fileSystem.getattr(request.ino));
  return after(fileSystem.freshen?.(), () => {
    try {
      return request.putAttributes(fileSystem.getattr(request.ino));
    } catch (error) {
      // The writer may have given its name to another node. ESTALE makes the kernel look again.
      throw error instanceof FsError && error.code === 'ENOENT' ? new FsError('ESTALE') : error;
    }
  });
}

export function setattr(request: Request, session: Session): number {
  const { fileSystem } = session;
  const { ino } = request;
  const valid = request.get32(0);
  const changes: AttributeChanges = {};
  if (valid & MODE) changes.mode = request.get32(68) & 0o7777;
  if (valid & UID) changes.uid = request.get32(76);
  if (valid & GID) changes.gid = request.get32(80);
  if (valid & SIZE) changes.sizeBytes = request.get64(16);
  if (valid & ATIME) changes.atime = valid & ATIME_NOW ? 'now' : getTime(request, 32, 56);
  if (valid & MTIME) changes.mtime = valid & MTIME_NOW ? 'now' : getTime(request, 40, 60);
  const lostBits = session.features.dropsPrivileges ? bitsLost(request, session, valid) : 0;
  const attributes = fileSystem.setattr(ino, changes);
  if (lostBits === 0 && !(valid & SIZE)) return request.putAttributes(attributes);
  fileSystem.dropPrivileges(ino, lostBits);
  return request.putAttributes(fileSystem.getattr(ino));
}

function bitsLost(request: Request, session: Session, valid: number): number {
  if (valid & ANY_CHANGE && !(valid & (UID | GID | SIZE))) return 0;
  const file = session.fileSystem.getattr(request.ino);
  if (valid & (UID | GID)) return lostByChown(request, file);
  if (valid & SIZE) return lostByWriting(request, file, (valid & KILL_SUIDGID) !== 0);
  return lostByEmptyChange(request, file, session);
}

function getTime(request: Request, secondsAt: number, nanosecondsAt: number): Time {
  const s = Math.max(Number.MIN_SAFE_INTEGER, Math.min(request.get64(secondsAt), Number.MAX_SAFE_INTEGER));
  return { s, ns: request.get32(nanosecondsAt) };
}

export function readlink(request: Request, { fileSystem }: Session): number {
  return request.putBytes(0, fileSystem.readlink(request.ino));
}

export function statfs(request: Request, { fileSystem }: Session): number {
  const usage = fileSystem.statfs();
  const freeBlocks = Math.floor(usage.freeBytes / BLOCK_BYTES);
  const lengthBytes = request.putZeros(80);
  request.put64(0, Math.floor(usage.totalBytes / BLOCK_BYTES));
  request.put64(8, freeBlocks);
  request.put64(16, freeBlocks);
  request.put64(24, usage.files + FREE_INODES);
  request.put64(32, FREE_INODES);
  request.put32(40, BLOCK_BYTES);
  request.put32(44, 255);
  request.put32(48, BLOCK_BYTES);
  return lengthBytes;
}
