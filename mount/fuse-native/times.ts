import { closeSync, openSync, readSync, writeSync } from 'node:fs';
import { constants } from 'node:os';
import { type AttributeChanges, FsError, type Time } from '../filesystem.js';
import type { Fuse } from './library.js';

const UTIMENS = 12;
/** In the addon's `fuse_thread_locals_t`. The mtime follows it. */
const ATIME_AT = process.platform === 'darwin' ? 96 : 104;
/** What the addon's rounding makes of UTIME_OMIT and of UTIME_NOW alike. */
const UNSPECIFIED_MS = 1073;

/** In `struct fuse` of libfuse 2.9 on x86-64. */
const USE_INO_AT = 212;
const INTERRUPT_SIGNAL_AT = 248;
const OMIT_OK_AT = 284;
const PAGE_SIZE_AT = 296;

/** The addon hands over the atime twice. The true mtime is still in its request. */
export function passTrueMtime(fuse: Fuse): void {
  const handler = fuse._handlers[UTIMENS];
  fuse._handlers[UTIMENS] = (request, opcode, path, atimeLow, atimeHigh) => {
    const layoutMatches = request.readUInt32LE(ATIME_AT) === atimeLow;
    const mtimeLow = layoutMatches ? request.readUInt32LE(ATIME_AT + 8) : Number.NaN;
    handler?.(request, opcode, path, atimeLow, atimeHigh, mtimeLow, request.readUInt32LE(ATIME_AT + 12));
  };
}

/**
 * libfuse 2 drops a request that sets only one of the two times, as tar and `touch -m` make, and reports success.
 * The flag that stops this is one the addon does not expose, so it is set in libfuse's state, once the fields around
 * it have been recognised. Throws if they are not.
 */
export function acceptSingleTimes(fuse: Fuse, mountPoint: string): void {
  // `fuse_thread_t` holds the address of that state two pointers before its copy of the mount point.
  const address = Number(fuse._thread.readBigUInt64LE(fuse._thread.indexOf(`${mountPoint}\0`) - 16));
  const memory = openSync('/proc/self/mem', 'r+');
  try {
    const state = Buffer.alloc(PAGE_SIZE_AT + 4);
    readSync(memory, state, 0, state.length, address);
    const recognised =
      state.readInt32LE(USE_INO_AT) === 1 &&
      state.readInt32LE(INTERRUPT_SIGNAL_AT) === constants.signals.SIGUSR1 &&
      state.readInt32LE(OMIT_OK_AT) === 0 &&
      state.readInt32LE(PAGE_SIZE_AT) === 4096;
    if (!recognised) throw new Error('this is not libfuse 2.9 on x86-64');
    writeSync(memory, Buffer.of(1), 0, 1, address + OMIT_OK_AT);
  } finally {
    closeSync(memory);
  }
}

export function timeChanges(atimeMs: number, mtimeMs: number): AttributeChanges {
  if (atimeMs === UNSPECIFIED_MS && mtimeMs === UNSPECIFIED_MS) return { atime: 'now', mtime: 'now' };
  const changes: AttributeChanges = {};
  if (atimeMs !== UNSPECIFIED_MS) changes.atime = fromMs(atimeMs);
  if (mtimeMs !== UNSPECIFIED_MS) changes.mtime = fromMs(mtimeMs);
  return changes;
}

function fromMs(ms: number): Time {
  // A time before 1970 arrives wrapped around to nearly 2^64.
  if (!Number.isSafeInteger(ms)) throw new FsError('EINVAL');
  return { s: Math.floor(ms / 1000), ns: (ms % 1000) * 1e6 };
}

/** A time before 1970 shows as 1970, so that its file stays readable. The stored time is not touched. */
export function toMs({ s, ns }: Time): number {
  return Math.max(0, Math.min(s * 1000 + Math.floor(ns / 1e6), Number.MAX_SAFE_INTEGER));
}
