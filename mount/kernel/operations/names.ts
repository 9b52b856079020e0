import { constants } from 'node:fs';
import { type Attributes, FsError, type RenameMode } from '../../filesystem.js';
import type { Session } from '../operation.js';
import { ENTRY_BYTES, MAX_IO_BYTES, type Request } from '../request.js';
import { openHandle } from './data.js';

/** By the flags of renameat2. */
const RENAME_MODES: readonly RenameMode[] = ['replace', 'no-replace', 'exchange'];
const DIRENT_HEADER_BYTES = 24;

export function lookup(request: Request, { fileSystem }: Session): number {
  return request.putEntry(0, fileSystem.lookup(request.ino, request.getName(0)));
}

function createNode(
  request: Request,
  session: Session,
  nameAt: number,
  mode: number,
  umask: number,
  rdev = 0,
): Attributes {
  const { ino, uid, gid } = request;
  return session.fileSystem.create(ino, request.getName(nameAt), { mode, umask, uid, gid, rdev });
}

export function create(request: Request, session: Session): number {
  const flags = request.get32(0);
  const attributes = createNode(request, session, 16, constants.S_IFREG | request.get32(4), request.get32(8));
  return request.putEntry(0, attributes) + openHandle(request, session, attributes.ino, flags, ENTRY_BYTES);
}

export function mknod(request: Request, session: Session): number {
  return request.putEntry(0, createNode(request, session, 16, request.get32(0), request.get32(8), request.get32(4)));
}

export function mkdir(request: Request, session: Session): number {
  return request.putEntry(0, createNode(request, session, 8, constants.S_IFDIR | request.get32(0), request.get32(4)));
}

export function symlink(request: Request, { fileSystem }: Session): number {
  const { ino, uid, gid } = request;
  const name = request.getName(0);
  const target = request.getName(name.length + 1);
  return request.putEntry(
    0,
    fileSystem.create(ino, name, { mode: constants.S_IFLNK | 0o777, umask: 0, uid, gid, target }),
  );
}

export function link(request: Request, { fileSystem }: Session): number {
  return request.putEntry(0, fileSystem.link(request.get64(0), request.ino, request.getName(8)));
}

export function unlink(request: Request, { fileSystem }: Session): number {
  fileSystem.unlink(request.ino, request.getName(0));
  return 0;
}

export function rmdir(request: Request, { fileSystem }: Session): number {
  fileSystem.rmdir(request.ino, request.getName(0));
  return 0;
}

export function forget(request: Request, { openFiles }: Session): number {
  openFiles.forget(request.ino);
  return 0;
}

export function batchForget(request: Request, { openFiles }: Session): number {
  for (let index = request.get32(0) - 1; index >= 0; index--) openFiles.forget(request.get64(8 + 16 * index));
  return 0;
}

export function rename(request: Request, session: Session): number {
  return move(request, session, 8, 'replace');
}

export function rename2(request: Request, session: Session): number {
  const mode = RENAME_MODES[request.get32(8)];
  if (mode === undefined) throw new FsError('EINVAL');
  return move(request, session, 16, mode);
}

function move(request: Request, { fileSystem, openFiles }: Session, namesAt: number, mode: RenameMode): number {
  const name = request.getName(namesAt);
  const newName = request.getName(namesAt + name.length + 1);
  // Someone may have looked up the old file and be about to open it. To them the name must not seem to be missing.
  const replaced = mode === 'replace' ? fileSystem.lookup(request.get64(0), newName) : null;
  if (replaced?.nlink === 1 && (replaced.mode & constants.S_IFMT) === constants.S_IFREG) openFiles.keep(replaced.ino);
  fileSystem.rename(request.ino, name, request.get64(0), newName, mode);
  return 0;
}

/** Every entry carries its attributes, which saves a lookup for each. */
export function readdirplus(request: Request, { fileSystem, listings }: Session): number {
  const roomBytes = Math.min(request.get32(16), MAX_IO_BYTES);
  let usedBytes = 0;
  const cookie = request.get64(8);
  const lastCookie = listings.lastCookie(request.ino, cookie);
  fileSystem.readdir(request.ino, cookie, (name, attributes, nextCookie) => {
    const dirent = usedBytes + ENTRY_BYTES;
    const end = (dirent + DIRENT_HEADER_BYTES + name.length + 7) & ~7;
    if (end > roomBytes || nextCookie > lastCookie) return false;
    // The padding reaches the caller, and must not show what this buffer held before.
    request.put64(end - 8, 0);
    request.putEntry(usedBytes, attributes);
    request.put64(dirent, attributes.ino);
    request.put64(dirent + 8, nextCookie);
    request.put32(dirent + 16, name.length);
    request.put32(dirent + 20, attributes.mode >>> 12);
    request.putBytes(dirent + DIRENT_HEADER_BYTES, name);
    usedBytes = end;
    return true;
  });
  return usedBytes;
}
