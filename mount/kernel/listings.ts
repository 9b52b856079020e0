import type { FileSystem } from '../filesystem.js';

const MAX_DIRECTORIES = 65_536;

/**
 * Where listings end. New entries come last, so a program that adds one for each that it is shown would otherwise
 * never finish. All listings of a directory end where the latest of them must: the kernel opens no directory with us,
 * and hands one listing's cached entries to another.
 */
export class Listings {
  private readonly lastCookies = new Map<number, number>();

  constructor(private readonly fileSystem: FileSystem) {}

  /** The last entry that a listing which has come to `cookie` is to show. */
  lastCookie(ino: number, cookie: number): number {
    const known = cookie === 0 ? undefined : this.lastCookies.get(ino);
    if (known !== undefined) return known;
    // A listing that is forgotten only goes on for longer.
    if (this.lastCookies.size === MAX_DIRECTORIES) this.lastCookies.clear();
    const last = this.fileSystem.newestCookie(ino);
    this.lastCookies.set(ino, last);
    return last;
  }
}
