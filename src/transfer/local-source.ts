import { readdir, readlink } from 'node:fs/promises';
import { ScarfsError } from '../errors.js';
import { isDirectory, isSymlink } from '../files/nodes.js';
import { pathText } from '../files/paths.js';
import { BATCH_FILES, type LocalStats } from './batch.js';
import { codeOf, type Item, joinPath, LinkIds, lastName, reasonOf, type Tally, type Xattr } from './items.js';
import { readLocalFile } from './local-content.js';
import { isSameNode, statsOf, statsOfAll } from './local-stats.js';
import type { System } from './system.js';

const FOLDERS_AHEAD = 8;
const NOTHING: Buffer = Buffer.alloc(0);
const NO_XATTRS: readonly Xattr[] = [];

export interface LocalItem extends Item {
  readonly path: Buffer;
  readonly stats: LocalStats;
  /** A time from before `stats` were taken. */
  readonly seenMs: number;
  /** Of a directory, in latin1. It is final once all below has been read, and includes what could not be. */
  readonly names: Set<string> | null;
  /** The names that were listed, and no longer there when they were read. */
  gone?: Set<string>;
}

export function noteGone(folder: LocalItem, name: Buffer): void {
  folder.names?.delete(name.toString('latin1'));
  folder.gone = (folder.gone ?? new Set()).add(name.toString('latin1'));
}

/** What of a tree is wanted. */
export interface Selection {
  /** Asked before a path is looked at, and again when it is known whether that is a folder. */
  excludes(path: Buffer, isFolder?: boolean): boolean;
  /** Those of a folder's names that may be wanted. `list` gives them all. */
  namesIn(path: Buffer, stats: LocalStats, list: () => Promise<string[]>): Promise<string[]>;
  /** Told of an avoided path, in place of a warning. */
  onLeftOut(path: Buffer): void;
}

interface Found {
  readonly path: Buffer;
  readonly stats: LocalStats;
  readonly seenMs: number;
  target: Buffer;
  xattrs: readonly Xattr[];
}

type Failed = { readonly path: Buffer; readonly error: unknown };

interface Listing {
  readonly names: string[];
  readonly first: (Found | Failed)[];
}

const prefixOf = (folder: Found): string => joinPath(folder.path, NOTHING).toString('latin1');

/** Reads a local tree. It follows no symlink, and never blocks the event loop. */
export class LocalSource {
  private readonly links = new LinkIds();
  private readonly avoided: ReadonlySet<string>;
  private top: Found | undefined;

  constructor(
    private readonly system: System | null,
    /** Paths that are not even looked at. */
    avoided: readonly Buffer[],
    private readonly tally: Tally,
    private readonly selection?: Selection,
  ) {
    this.avoided = new Set(avoided.map((path) => path.toString('latin1')));
  }

  async *read(path: Buffer): AsyncGenerator<LocalItem> {
    for await (const run of this.readRuns(path)) yield* run;
  }

  /** The same items, as many at a time as are at hand. */
  async *readRuns(path: Buffer): AsyncGenerator<LocalItem[]> {
    const top = await this.complete(path, null, Date.now());
    if ('error' in top) throw top.error;
    this.top = top;
    if (isDirectory(top.stats)) yield* this.folder(top, await this.list(top), 0);
    else yield [this.itemOf(top, 0, null)];
  }

  /** Whether the error says that one file was deleted. Throws if the whole tree has gone, as with its disk. */
  async isDeletion(error: unknown): Promise<boolean> {
    if (codeOf(error) !== 'ENOENT' || !this.top) return false;
    const now = await statsOf(this.top.path).catch(() => null);
    if (now && isSameNode(now, this.top.stats)) return true;
    const advice = 'Bring it back, and run the command again.';
    throw new ScarfsError('failed', `${pathText(this.top.path)} went away while it was read. ${advice}`);
  }

  private async *folder(folder: Found, listing: Listing, depth: number): AsyncGenerator<LocalItem[]> {
    const names = new Set(listing.names);
    const forget = (path: Buffer): void => void names.delete(lastName(path).toString('latin1'));
    const item = this.itemOf(folder, depth, names);
    let run = [item];
    for (let at = 0; at < listing.names.length; at += BATCH_FILES) {
      const slice = at === 0 ? listing.first : await this.look(folder, listing.names, at);
      const wanted = slice.filter((one) => {
        if (!('stats' in one && this.selection?.excludes(one.path, isDirectory(one.stats)))) return true;
        forget(one.path);
        return false;
      });
      const nextListing = this.listAhead(
        wanted.filter((one): one is Found => 'stats' in one && isDirectory(one.stats)),
      );
      for (const one of wanted) {
        if ('stats' in one && !isDirectory(one.stats)) {
          run.push(this.itemOf(one, depth + 1, null));
          continue;
        }
        const inside = 'stats' in one ? await nextListing() : one;
        if ('error' in inside) {
          if (await this.isDeletion(inside.error)) noteGone(item, lastName(one.path));
          else this.tally.leaveOut(one.path, inside.error);
          continue;
        }
        yield run;
        run = [];
        yield* this.folder(one as Found, inside, depth + 1);
      }
      yield run;
      run = [];
    }
    if (run.length > 0) yield run;
  }

  /** Each call gives the listing of the next folder. Those after it are asked for meanwhile. */
  private listAhead(folders: readonly Found[]): () => Promise<Listing | Failed> {
    const asked: Promise<Listing | Failed>[] = [];
    let next = 0;
    return () => {
      for (; next < folders.length && asked.length < FOLDERS_AHEAD; next++) {
        const folder = folders[next] as Found;
        asked.push(this.list(folder).catch((error: unknown) => ({ path: folder.path, error })));
      }
      return asked.shift() as Promise<Listing | Failed>;
    };
  }

  private async list(folder: Found): Promise<Listing> {
    const { selection } = this;
    const list = (): Promise<string[]> => readdir(folder.path, 'latin1');
    const all = await (selection?.namesIn(folder.path, folder.stats, list) ?? list());
    const prefix = prefixOf(folder);
    const names = all.sort().filter((name) => {
      const path = Buffer.from(prefix + name, 'latin1');
      if (!this.avoided.has(prefix + name)) return !selection?.excludes(path);
      if (selection) selection.onLeftOut(path);
      else this.tally.warn("The volume's own mount point, home or store was left out", path);
      return false;
    });
    return { names, first: await this.look(folder, names, 0) };
  }

  private async look(folder: Found, names: readonly string[], at: number): Promise<(Found | Failed)[]> {
    const prefix = prefixOf(folder);
    const paths = names.slice(at, at + BATCH_FILES).map((name) => Buffer.from(prefix + name, 'latin1'));
    const seenMs = Date.now();
    const all = await statsOfAll(this.system, paths);
    const found = paths.map((path, index) => {
      const stats = all[index] ?? null;
      const isComplete = stats && !stats.mayHaveXattrs && (stats.target || !isSymlink(stats));
      return isComplete
        ? { path, stats, seenMs, target: stats.target ?? NOTHING, xattrs: NO_XATTRS }
        : this.complete(path, stats, seenMs);
    });
    return found.some((one) => one instanceof Promise) ? Promise.all(found) : (found as Found[]);
  }

  private async complete(path: Buffer, known: LocalStats | null, seenMs: number): Promise<Found | Failed> {
    try {
      const found: Found = { path, stats: known ?? (await statsOf(path)), seenMs, target: NOTHING, xattrs: [] };
      if (isSymlink(found.stats)) found.target = await readlink(path, 'buffer');
      if (this.system && found.stats.mayHaveXattrs) {
        found.xattrs = await this.system.xattrs(path).catch((error: unknown) => {
          this.tally.warn(`Extended attributes cannot be read (${reasonOf(error)})`, path);
          return [];
        });
      }
      return found;
    } catch (error) {
      return { path, error };
    }
  }

  private itemOf({ path, stats, seenMs, target, xattrs }: Found, depth: number, names: Set<string> | null): LocalItem {
    const { mode, uid, gid, rdev, sizeBytes, atime, mtime } = stats;
    const { linkId, repeats } = this.links.of(stats.nlink > 1 ? `${stats.device}/${stats.ino}` : '', stats);
    const content = (): ReturnType<Item['content']> =>
      readLocalFile(path, stats, this.system, () => this.tally.warn('A file changed while it was read', path));
    const [name, owner] = [lastName(path), { uid, gid }];
    return {
      depth,
      name,
      mode,
      owner,
      rdev,
      sizeBytes,
      atime,
      mtime,
      target,
      xattrs,
      linkId,
      repeats,
      content,
      path,
      stats,
      seenMs,
      names,
    };
  }
}
