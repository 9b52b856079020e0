import { constants } from 'node:fs';
import { type Attributes, FsError, type NewNode, type RenameMode } from '../../filesystem.js';
import type { Session } from '../operation.js';
import { ENTRY_BYTES, MAX_IO_BYTES, type Request } from '../request.js';
import { openHandle } from './data.js';

/** By the flags of renameat2. */
const RENAME_MODES: readonly RenameMode[] = ['replace', 'no-replace', 'exchange'];
const RENAME_WHITEOUT = 4;
const DIRENT_HEADER_BYTES = 24;

export function lookup(request: Request, { fileSystem }: Session): number {
  return request.putEntry(0, fileSystem.lookup(request.ino, request.getName(0)));
}

function newNode({ uid, gid }: Request, mode: number, umask: number, rdev = 0): NewNode {
  return { mode, umask, uid, gid, rdev };
}

function createNode(request: Request, { fileSystem }: Session, nameAt: number, node: NewNode): Attributes {
  return fileSystem.create(request.ino, request.getName(nameAt), node);
}

function newFile(request: Request): NewNode {
  return newNode(request, constants.S_IFREG | request.get32(4), request.get32(8));
}

export function create(request: Request, session: Session): number {
  return putOpened(request, session, createNode(request, session, 16, newFile(request)));
}

export function tmpfile(request: Request, session: Session): number {
  // As ext4 answers. For a named file the kernel itself refuses a removed folder.
  if (session.fileSystem.getattr(request.ino).nlink === 0) throw new FsError('EPERM');
  const attributes = session.fileSystem.createUnnamed(request.ino, newFile(request));
  session.openFiles.keep(attributes.ino);
  return putOpened(request, session, attributes);
}

function putOpened(request: Request, session: Session, attributes: Attributes): number {
  const flags = request.get32(0);
  return request.putEntry(0, attributes) + openHandle(request, session, attributes.ino, flags, ENTRY_BYTES);
}

export function mknod(request: Request, session: Session): number {
  const node = newNode(request, request.get32(0), request.get32(8), request.get32(4));
  return request.putEntry(0, createNode(request, session, 16, node));
}

export function mkdir(request: Request, session: Session): number {
  const node = newNode(request, constants.S_IFDIR | request.get32(0), request.get32(4));
  return request.putEntry(0, createNode(request, session, 8, node));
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

export function link(request: Request, { fileSystem, openFiles }: Session): number {
  const attributes = fileSystem.link(request.get64(0), request.ino, request.getName(8));
  openFiles.forget(attributes.ino);
  return request.putEntry(0, attributes);
}

export function unlink(request: Request, { fileSystem, openFiles }: Session): number {
  fileSystem.unlink(request.ino, request.getName(0), { onLastName: openFiles.keep });
  return 0;
}

export function rmdir(request: Request, { fileSystem, openFiles }: Session): number {
  fileSystem.rmdir(request.ino, request.getName(0), { onLastName: openFiles.keep });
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
  const flags = request.get32(8);
  const mode = RENAME_MODES[flags & ~RENAME_WHITEOUT];
  if (mode === undefined) throw new FsError('EINVAL');
  return move(request, session, 16, mode, flags & RENAME_WHITEOUT ? newNode(request, constants.S_IFCHR, 0) : undefined);
}

function move(request: Request, session: Session, namesAt: number, mode: RenameMode, whiteout?: NewNode): number {
  const name = request.getName(namesAt);
  const newName = request.getName(namesAt + name.length + 1);
  const onLastName = session.openFiles.keep;
  session.fileSystem.rename(request.ino, name, request.get64(0), newName, mode, { onLastName, whiteout });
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
