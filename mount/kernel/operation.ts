import type { Eventually, FileSystem } from '../filesystem.js';
import type { Listings } from './listings.js';
import type { Notices } from './notices.js';
import type { OpenFiles } from './open-files.js';
import type { Request } from './request.js';

/** What the operations of one mount share. */
export interface Session {
  readonly fileSystem: FileSystem;
  readonly openFiles: OpenFiles;
  readonly listings: Listings;
  readonly notices: Notices;
  /** Another machine may be writing. Its changes are looked for only while the kernel shows that we are in use. */
  readonly readOnly: boolean;
  /** The kernel counts the length of a request in pages. */
  readonly pageBytes: number;
  /** The features that both sides agreed on. */
  features: { extendedSetxattr: boolean; dropsPrivileges: boolean; directWrites: boolean };
}

/** Returns the length of the reply's body, or a negative errno. */
export type Operation = (request: Request, session: Session) => Eventually<number>;

/** Goes on at once unless `value` is a promise. */
export function after<T>(value: Eventually<T>, next: (value: T) => Eventually<number>): Eventually<number> {
  return value instanceof Promise ? value.then(next) : next(value);
}
