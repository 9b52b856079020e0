/** A tree on its way between a volume, a local folder and an archive: a row of items, parents first. */

import { getSystemErrorMap } from 'node:util';
import { type Eventually, FsError, type Time } from '../../mount/filesystem.js';
import { messageOf } from '../errors.js';
import { isDirectory, isFile } from '../files/nodes.js';
import { pathText } from '../files/paths.js';
import type { Job } from '../job.js';

export const CHUNK_BYTES = 1024 * 1024;
export const MAX_LISTED = 10_000;
const SLASH = Buffer.from('/');

export type Xattr = readonly [name: Buffer, value: Buffer];

export interface Chunk {
  readonly offset: number;
  readonly bytes: Buffer;
}

export interface Item {
  /** 0 for the first item and no other. Its parent is the last directory one level up. */
  readonly depth: number;
  readonly name: Buffer;
  readonly mode: number;
  /** Null if it is not to be kept. */
  readonly owner: { readonly uid: number; readonly gid: number } | null;
  readonly rdev: number;
  readonly sizeBytes: number;
  readonly atime: Time;
  readonly mtime: Time;
  /** Empty unless it is a symlink. */
  readonly target: Buffer;
  readonly xattrs: readonly Xattr[];
  /** Equal for the names of one file, and 0 if there is only one. */
  readonly linkId: number;
  /** Whether an earlier item had this `linkId`. */
  readonly repeats: boolean;
  /** What is not a hole, in order. To be read before the next item is asked for; a chunk lasts until the next. */
  content(): AsyncIterable<Chunk> | Iterable<Chunk>;
}

export interface TransferReport {
  /** Names of every kind but directories. */
  files: number;
  directories: number;
  /** Not counting holes. */
  bytes: number;
  /** What was left out because its data cannot be read from the pool. At most 10,000 are listed. */
  damaged: string[];
  /** What was left out for another reason. At most 10,000 are listed. */
  failed: { path: string; reason: string }[];
  /** What could not be kept as it was. */
  warnings: string[];
  /** For an import, the path of the copy in the volume. */
  destination?: string;
}

export function joinPath(folder: Buffer, name: Buffer): Buffer {
  return folder.length === 0 ? name : Buffer.concat(endsInSlash(folder) ? [folder, name] : [folder, SLASH, name]);
}

/** A destination that ends in a slash is a folder, even if it is new. */
export function endsInSlash(path: Buffer): boolean {
  return path.at(-1) === SLASH[0];
}

export function lastName(path: Buffer): Buffer {
  return path.subarray(path.lastIndexOf(SLASH) + 1);
}

export function codeOf(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | null)?.code;
}

export function reasonOf(error: unknown): string {
  if (error instanceof FsError && error.message !== error.code) return error.message.replace(/\.$/, '');
  for (const [name, text] of getSystemErrorMap().values()) if (name === codeOf(error)) return text;
  return codeOf(error) ?? messageOf(error);
}

/** Data that the pool does not give. Only the file that it belongs to is left out. */
export class LostData extends Error {}

/** Ends the content of a file that has changed, and that comes again as the next item. */
export class BegunAnew extends Error {}

/** Counts what a transfer does, and what it cannot do. */
export class Tally {
  private readonly report: TransferReport = {
    files: 0,
    directories: 0,
    bytes: 0,
    damaged: [],
    failed: [],
    warnings: [],
  };
  private readonly cautions = new Map<string, { first: Buffer; count: number }>();

  constructor(
    private readonly task: string,
    private readonly job: Job,
    /** 0 if it is not known. */
    public totalBytes = 0,
  ) {}

  get bytes(): number {
    return this.report.bytes;
  }

  get hasFailures(): boolean {
    return this.report.failed.length > 0;
  }

  add(bytes: number): void {
    this.report.bytes += bytes;
  }

  /** Adds, and shows the progress. Throws if the job is to stop. */
  advance(bytes: number): void {
    this.add(bytes);
    this.job.signal?.throwIfAborted();
    const done = this.report.bytes;
    this.job.onProgress?.({
      task: this.task,
      done,
      total: done > this.totalBytes ? 0 : this.totalBytes,
      unit: 'bytes',
    });
  }

  count(item: Item, times = 1): void {
    this.report[isDirectory(item) ? 'directories' : 'files'] += times;
  }

  /** Throws the error again unless it concerns this path alone. */
  leaveOut(path: Buffer, error: unknown): void {
    const { damaged, failed } = this.report;
    if (error instanceof BegunAnew) return;
    if (error instanceof LostData) {
      if (damaged.length < MAX_LISTED) damaged.push(pathText(path));
    } else if (typeof codeOf(error) !== 'string' || ['ENOSPC', 'EDQUOT', 'EROFS'].includes(codeOf(error) as string)) {
      throw error;
    } else if (failed.length < MAX_LISTED) failed.push({ path: pathText(path), reason: reasonOf(error) });
  }

  /** Each message is given once, with the first path that it concerns. */
  warn(message: string, path: Buffer): void {
    const caution = this.cautions.get(message) ?? { first: path, count: 0 };
    caution.count++;
    this.cautions.set(message, caution);
  }

  /** For paths that the user has to see to one by one. Beyond 10,000 they are only counted. */
  warnOfEach(message: string, path: Buffer): void {
    if (this.report.warnings.length < MAX_LISTED) this.report.warnings.push(`${message}: ${pathText(path)}`);
    else this.warn(message, path);
  }

  /** A warning that is a whole sentence. */
  note(sentence: string): void {
    this.report.warnings.push(sentence);
  }

  finish(): TransferReport {
    const warnings = [...this.cautions].map(
      ([message, { first, count }]) => `${message}: ${pathText(first)}${count > 1 ? ` and ${count - 1} more` : ''}`,
    );
    return { ...this.report, warnings: [...this.report.warnings, ...warnings] };
  }
}

/** Gives the names of one file the same small number. */
export class LinkIds {
  private readonly ids = new Map<number | string, number>();

  of(file: number | string, node: { mode: number; nlink: number }): Pick<Item, 'linkId' | 'repeats'> {
    const known = this.ids.get(file);
    if (known) return { linkId: known, repeats: true };
    if (node.nlink < 2 || isDirectory(node)) return { linkId: 0, repeats: false };
    this.ids.set(file, this.ids.size + 1);
    return { linkId: this.ids.size, repeats: false };
  }
}

/** Where a tree is written. `Node` is what it knows a written item by, and a null parent is the destination. */
export interface Sink<Node, Kind extends Item = Item> {
  /** Makes anything but a directory whole or not at all. A directory gets its attributes in `finish`. */
  make(parent: Node | null, item: Kind): Promise<Node>;
  link(parent: Node, item: Kind, original: Node): Eventually<void>;
  finish(directory: Node, item: Kind): Eventually<void>;
}

/** What cannot be written is left out with all below it, and is named by its path from `top`. */
export async function writeTree<Node, Kind extends Item>(
  items: AsyncIterable<Kind>,
  sink: Sink<Node, Kind>,
  top: Buffer,
  tally: Tally,
): Promise<void> {
  const open: { node: Node; item: Kind; path: Buffer }[] = [];
  const originals = new Map<number, { node: Node } | { error: unknown }>();
  const closeTo = async (depth: number): Promise<void> => {
    for (const { node, item, path } of open.splice(depth).reverse()) {
      try {
        await sink.finish(node, item);
      } catch (error) {
        tally.leaveOut(path, error);
      }
    }
  };
  for await (const item of items) {
    tally.advance(0);
    if (item.depth > open.length) continue;
    if (item.depth < open.length) await closeTo(item.depth);
    const parent = open.at(-1);
    const path = (): Buffer => (parent ? joinPath(parent.path, item.name) : top);
    const original = item.repeats ? originals.get(item.linkId) : undefined;
    try {
      if (parent && original && 'node' in original) await sink.link(parent.node, item, original.node);
      else {
        if (original && 'error' in original && original.error instanceof LostData) throw original.error;
        const node = await sink.make(parent ? parent.node : null, item);
        if (isDirectory(item)) open.push({ node, item, path: path() });
        else if (item.linkId > 0) originals.set(item.linkId, { node });
      }
      tally.count(item);
    } catch (error) {
      if (!parent && !(error instanceof LostData)) throw error;
      if (isFile(item) && item.linkId > 0 && !original) originals.set(item.linkId, { error });
      tally.leaveOut(path(), error);
    }
  }
  await closeTo(0);
}
