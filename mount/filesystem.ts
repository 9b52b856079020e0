/** What a driver needs from a file system: inode numbers, names as bytes, nanosecond times. */

export const ROOT_INO = 1;

/** Most calls answer at once. A promise means that this call waits for a store or a disk. */
export type Eventually<T> = T | Promise<T>;

export type Errno = keyof typeof import('node:os').constants.errno;

/** An expected refusal. Drivers turn anything else that is thrown into EIO, and report it. */
export class FsError extends Error {
  constructor(
    readonly code: Errno,
    message: string = code,
  ) {
    // Refusals are routine, and a stack trace costs more than the call that failed.
    const limit = Error.stackTraceLimit;
    Error.stackTraceLimit = 0;
    super(message);
    Error.stackTraceLimit = limit;
  }
}

/** Seconds since 1970, which may be negative, and 0 to 999,999,999 nanoseconds. */
export interface Time {
  readonly s: number;
  readonly ns: number;
}

/** Owned by the file system and changed by later calls: copy what must be kept. */
export interface Attributes {
  /** Below 2^53 and never reused, so drivers need no lookup counts. */
  readonly ino: number;
  readonly mode: number;
  readonly nlink: number;
  readonly uid: number;
  readonly gid: number;
  readonly rdev: number;
  readonly sizeBytes: number;
  /** Bytes that are not holes. */
  readonly usedBytes: number;
  readonly atime: Time;
  readonly mtime: Time;
  readonly ctime: Time;
}

export interface AttributeChanges {
  /** Permission bits only. */
  mode?: number;
  uid?: number;
  gid?: number;
  sizeBytes?: number;
  atime?: Time | 'now';
  mtime?: Time | 'now';
}

export interface NewNode {
  /** Type and permission bits, before the umask: a default ACL overrides it. */
  mode: number;
  umask: number;
  uid: number;
  gid: number;
  rdev?: number;
  /** For a symlink. */
  target?: Buffer;
}

/** Returns false when it has no room for this entry, which ends the listing. */
export type EntrySink = (name: Buffer, attributes: Attributes, nextCookie: number) => boolean;

export interface Usage {
  totalBytes: number;
  freeBytes: number;
  files: number;
}

/** Told of changes that did not come through the driver, whose caches are then stale. */
export interface Watcher {
  entryChanged(parent: number, name: Buffer): void;
  inodeChanged(ino: number): void;
  /** Resolves when all that it was told has taken effect. */
  drained?(): Promise<void>;
}

export type RenameMode = 'replace' | 'no-replace' | 'exchange';

export interface Removal {
  /** Called for a node that is losing its last name, in time to `hold` it. */
  onLastName?: (ino: number) => void;
}

export interface Move extends Removal {
  /** Made under the old name, in the same step. */
  whiteout?: NewNode;
}

export type XattrMode = 'any' | 'create' | 'replace';

/**
 * Permissions are checked by the kernel, not here. Buffers passed in belong to the driver and may be
 * reused once the call has returned or, if it returned a promise, once that has settled.
 */
export interface FileSystem {
  /** Null if there is no such name. */
  lookup(parent: number, name: Buffer): Attributes | null;
  getattr(ino: number): Attributes;
  /** Sets ctime. A new size sets mtime too, unless one is given. */
  setattr(ino: number, changes: AttributeChanges): Attributes;
  /** For a write, truncation or chown: drops file capabilities, and these of the setuid and setgid bits. */
  dropPrivileges(ino: number, bits: number): void;
  readlink(ino: number): Buffer;

  /** Makes a node of any type. Handles setgid directories, the umask and default ACLs. */
  create(parent: number, name: Buffer, node: NewNode): Attributes;
  /** Like `create`, for a regular file that has no name until `link` gives it one. Hold or open it at once. */
  createUnnamed(parent: number, node: NewNode): Attributes;
  link(ino: number, parent: number, name: Buffer): Attributes;
  unlink(parent: number, name: Buffer, removal?: Removal): void;
  rmdir(parent: number, name: Buffer, removal?: Removal): void;
  rename(parent: number, name: Buffer, newParent: number, newName: Buffer, mode: RenameMode, move?: Move): void;
  /** Starts at cookie 0 with `.` and `..`. Cookies stay valid whatever is added or removed. */
  readdir(ino: number, cookie: number, sink: EntrySink): void;
  /** Cookies rise along a listing. No entry that the directory has now is followed by a higher one than this. */
  newestCookie(ino: number): number;

  /** Makes a node of any type outlive its last name, until `letGo`. Holds are not counted. */
  hold(ino: number): void;
  letGo(ino: number): void;
  /** A regular file outlives its last name until each `open` has had its `release`. */
  open(ino: number, writable: boolean): void;
  release(ino: number): void;
  /** The number of bytes read, which is short only at the end of the file. */
  read(ino: number, offset: number, into: Buffer): Eventually<number>;
  /** Writes all of `data` or none of it. */
  write(ino: number, offset: number, data: Buffer): Eventually<void>;
  /** Works on directories too. */
  fsync(ino: number): Eventually<void>;
  /** `allocate` only extends the size. `zero` makes the range a hole. */
  fallocate(ino: number, offset: number, length: number, action: 'allocate' | 'zero', keepSize: boolean): void;
  /** Throws ENXIO as lseek does. */
  seek(ino: number, offset: number, to: 'data' | 'hole'): number;
  /** Shares the stored bytes instead of copying them. The number of bytes copied may be short. */
  copyRange(from: number, fromOffset: number, to: number, toOffset: number, length: number): Eventually<number>;

  /** Null if there is no such attribute. */
  getxattr(ino: number, name: Buffer): Buffer | null;
  listxattr(ino: number): Buffer[];
  /** A POSIX ACL also sets the mode. */
  setxattr(ino: number, name: Buffer, value: Buffer, mode: XattrMode): void;
  removexattr(ino: number, name: Buffer): void;

  /** Says that it is in use. One that follows another machine then looks for changes, and may ask to be waited for. */
  freshen?(): Promise<void> | undefined;
  statfs(): Usage;
  /** One watcher at a time. It is called from inside changes and must not call back. */
  watch(watcher: Watcher | null): void;
}
