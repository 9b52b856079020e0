import { constants } from 'node:fs';
import { type Eventually, FsError } from '../../filesystem.js';
import { after, type Session } from '../operation.js';
import { beforeWriting } from '../privileges.js';
import type { Request } from '../request.js';

const ACCESS_MODE = 3;
const OPEN_DIRECT_IO = 1 << 0;
const OPEN_NO_FLUSH = 1 << 5;
/** All that a handle has to remember. */
const DIRECT_HANDLE = 1 << 0;
const WRITABLE_HANDLE = 1 << 1;
const SYNC_HANDLE = 1 << 2;

const WRITE_FROM_CACHE = 1 << 0;
const WRITE_KILL_SUIDGID = 1 << 2;

const KEEP_SIZE = 0x01;
const PUNCH_HOLE = 0x02;
const ZERO_RANGE = 0x10;
const SEEK_DATA = 3;
/** The reply counts in 32 bits. */
const MAX_COPY_BYTES = 2 ** 30;

/**
 * Puts `fuse_open_out`. The page cache is not kept from one open to the next, because a read that we do not see
 * cannot lead to a rekey. Filling it for a write-only handle would therefore be wasted work.
 */
export function openHandle(request: Request, session: Session, ino: number, flags: number, at: number): number {
  const access = flags & ACCESS_MODE;
  const preferDirect = session.features.directWrites && access === constants.O_WRONLY;
  const writable = access !== constants.O_RDONLY;
  const direct = session.openFiles.open(ino, writable, preferDirect);
  const sync = flags & constants.O_DSYNC;
  request.put64(at, (direct ? DIRECT_HANDLE : 0) | (writable ? WRITABLE_HANDLE : 0) | (sync ? SYNC_HANDLE : 0));
  request.put64(at + 8, OPEN_NO_FLUSH | (direct ? OPEN_DIRECT_IO : 0));
  return 16;
}

export function open(request: Request, session: Session): number {
  try {
    return openHandle(request, session, request.ino, request.get32(0), 0);
  } catch (error) {
    // The file was removed after the kernel looked it up. ESTALE makes it look again, and honour O_CREAT.
    throw error instanceof FsError && error.code === 'ENOENT' ? new FsError('ESTALE') : error;
  }
}

export function release(request: Request, { openFiles }: Session): number {
  openFiles.release(request.ino, (request.get32(0) & WRITABLE_HANDLE) !== 0);
  return 0;
}

export function read(request: Request, { fileSystem }: Session): Eventually<number> {
  return fileSystem.read(request.ino, request.get64(8), request.replyBody(request.get32(16)));
}

export function write(request: Request, session: Session): Eventually<number> {
  const writeFlags = request.get32(20);
  if (!(writeFlags & WRITE_FROM_CACHE))
    beforeWriting(request, session, request.ino, (writeFlags & WRITE_KILL_SUIDGID) !== 0);
  const written = session.fileSystem.write(request.ino, request.get64(8), request.getBytes(40, request.get32(16)));
  return written instanceof Promise ? written.then(() => finishWrite(request, session)) : finishWrite(request, session);
}

function finishWrite(request: Request, { fileSystem, openFiles, notices }: Session): Eventually<number> {
  const { ino } = request;
  const direct = request.get32(0) & DIRECT_HANDLE && !(request.get32(20) & WRITE_FROM_CACHE);
  const openFlags = request.get32(32);
  // Another handle may be mapped, and have faulted the old bytes in while this write was on its way.
  if (direct && openFiles.handles(ino) > 1) notices.inodeChanged(ino);
  const lengthBytes = putCount(request, request.get32(16));
  // The kernel follows an O_SYNC write with an fsync only if it went through the page cache.
  const mustSync = openFlags & constants.O_DSYNC && (direct || openFlags & constants.O_DIRECT);
  return mustSync ? after(fileSystem.fsync(ino), () => lengthBytes) : lengthBytes;
}

function putCount(request: Request, count: number): number {
  request.put64(0, count);
  return 8;
}

export function fsync(request: Request, { fileSystem }: Session): Eventually<number> {
  return after(fileSystem.fsync(request.ino), () => 0);
}

export function fallocate(request: Request, session: Session): Eventually<number> {
  const mode = request.get32(24);
  if (mode & ~(KEEP_SIZE | PUNCH_HOLE | ZERO_RANGE)) throw new FsError('EOPNOTSUPP');
  const action = mode & (PUNCH_HOLE | ZERO_RANGE) ? 'zero' : 'allocate';
  beforeWriting(request, session, request.ino);
  session.fileSystem.fallocate(request.ino, request.get64(8), request.get64(16), action, (mode & KEEP_SIZE) !== 0);
  return syncIfAsked(session, request.ino, request.get32(0), 0);
}

export function lseek(request: Request, { fileSystem }: Session): number {
  const offset = request.get64(8);
  if (offset < 0) throw new FsError('ENXIO');
  return putCount(request, fileSystem.seek(request.ino, offset, request.get32(16) === SEEK_DATA ? 'data' : 'hole'));
}

export function copyFileRange(request: Request, session: Session): Eventually<number> {
  const length = Math.min(request.get64(40), MAX_COPY_BYTES);
  const to = request.get64(16);
  beforeWriting(request, session, to);
  const copied = session.fileSystem.copyRange(request.ino, request.get64(8), to, request.get64(32), length);
  const handle = request.get32(24);
  return after(copied, (count) => syncIfAsked(session, to, handle, putCount(request, count)));
}

/** The kernel sees to O_SYNC only for writes. */
function syncIfAsked({ fileSystem }: Session, ino: number, handle: number, replyBytes: number): Eventually<number> {
  return handle & SYNC_HANDLE ? after(fileSystem.fsync(ino), () => replyBytes) : replyBytes;
}
