import { constants } from 'node:os';
import type { Session } from '../operation.js';
import { MAX_IO_BYTES, type Request } from '../request.js';

const MAJOR = 7;
const MINOR = 39;
/** Linux 5.1, the first to list a directory without opening it. */
const OLDEST_MINOR = 29;

/** Read-ahead that may be under way. Far above one reader's share, so a slow store leaves room for other readers. */
const MAX_BACKGROUND = 128;
const CONGESTION_THRESHOLD = 64;

const ASYNC_READ = 1 << 0;
const BIG_WRITES = 1 << 5;
const DONT_MASK = 1 << 6;
/** Has a read from the page cache check the attributes first. */
const AUTO_INVAL_DATA = 1 << 12;
const DO_READDIRPLUS = 1 << 13;
const ASYNC_DIO = 1 << 15;
const PARALLEL_DIROPS = 1 << 18;
const POSIX_ACL = 1 << 20;
const MAX_PAGES = 1 << 22;
const CACHE_SYMLINKS = 1 << 23;
const HANDLE_KILLPRIV_V2 = 1 << 28;
const SETXATTR_EXT = 1 << 29;
const INIT_EXT = 1 << 30;
/** In the second word of flags. */
const DIRECT_IO_ALLOW_MMAP = 1 << 4;

/**
 * Left out on purpose: the write-back cache, as a write has to reach us at once to survive a crash; locks, which the
 * kernel then keeps itself; and atomic O_TRUNC, which would truncate before the kernel's last permission checks.
 */
const WANTED =
  ASYNC_READ |
  BIG_WRITES |
  DONT_MASK |
  DO_READDIRPLUS |
  ASYNC_DIO |
  PARALLEL_DIROPS |
  POSIX_ACL |
  MAX_PAGES |
  CACHE_SYMLINKS |
  HANDLE_KILLPRIV_V2 |
  SETXATTR_EXT |
  INIT_EXT;

export function init(request: Request, session: Session): number {
  if (request.get32(0) !== MAJOR || request.get32(4) < OLDEST_MINOR) return -constants.errno.EPROTO;
  const readAheadBytes = request.get32(8);
  const flags = request.get32(12) & (WANTED | (session.readOnly ? AUTO_INVAL_DATA : 0));
  const moreFlags = flags & INIT_EXT ? request.get32(16) & DIRECT_IO_ALLOW_MMAP : 0;
  session.features = {
    extendedSetxattr: (flags & SETXATTR_EXT) !== 0,
    dropsPrivileges: (flags & HANDLE_KILLPRIV_V2) !== 0,
    directWrites: moreFlags !== 0,
  };

  const lengthBytes = request.putZeros(64);
  request.put32(0, MAJOR);
  request.put32(4, MINOR);
  request.put32(8, readAheadBytes);
  request.put32(12, flags);
  request.put32(16, MAX_BACKGROUND | (CONGESTION_THRESHOLD << 16));
  request.put32(20, MAX_IO_BYTES);
  request.put32(24, 1);
  request.put32(28, Math.ceil(MAX_IO_BYTES / session.pageBytes));
  request.put32(32, moreFlags);
  return lengthBytes;
}
