import { FsError } from '../../../mount/filesystem.js';
import { isDirectory, isFile } from '../../files/nodes.js';
import { pathText } from '../../files/paths.js';
import type { Inode } from '../../keylist/inodes.js';
import { Stamps } from '../../keylist/stamps.js';
import type { Change, ChangeCounts, ChangedPath } from '../../reports.js';
import { joinPath, MAX_LISTED, type Sink, type Tally } from '../items.js';
import { type LocalItem, type LocalSource, noteGone } from '../local-source.js';
import type { Copier } from './copier.js';

const REMOVED_BETWEEN_PAUSES = 500;
const WENT_AWAY = 'This went away during the backup, and keeps its last copy until the next';

/** Counts files, which are all but directories, and lists the first that change. */
export class Changes {
  readonly counts: ChangeCounts = { new: 0, changed: 0, removed: 0, unchanged: 0 };
  readonly paths: ChangedPath[] = [];

  constructor(private readonly lists: boolean) {}

  note(change: Change | 'unchanged', folder: Buffer, name: Buffer): void {
    this.counts[change]++;
    if (change !== 'unchanged' && this.lists && this.paths.length < MAX_LISTED)
      this.paths.push({ change, path: pathText(joinPath(folder, name)) });
  }
}

interface Copy {
  /** Null for what is not there: in a dry run, or because its source has been deleted meanwhile. */
  readonly ino: number | null;
}

export interface Folder extends Copy {
  readonly path: Buffer;
}

/** A file needs no path of its own, and has its folder's. */
type Node = Folder & { readonly source?: LocalItem; readonly isNew?: boolean };

export interface MirrorParts {
  readonly copier: Copier;
  readonly changes: Changes;
  readonly tally: Tally;
  readonly source: Pick<LocalSource, 'isDeletion'>;
  readonly dryRun: boolean;
  /** Stores and changes nothing, and takes away what the source no longer has. */
  readonly removesOnly: boolean;
  /** Awaited before anything that is in the volume is changed or removed. */
  beforeLoss(found: Inode, folder: number): Promise<void> | undefined;
  /** Told of each folder of the copy before anything in it is changed. */
  onEnter(folder: Inode): void;
}

/** Where `backup` writes: it makes one name of a folder equal to a local tree. What cannot be read keeps its copy. */
export class Mirror implements Sink<Node, LocalItem> {
  private readonly stamps: Stamps;

  constructor(
    private readonly parts: MirrorParts,
    private readonly topFolder: Folder,
    private readonly topName: Buffer,
  ) {
    this.stamps = new Stamps(parts.copier.files.nodes.keyList);
  }

  async make(parent: Node | null, item: LocalItem): Promise<Node> {
    const folder: Node = parent ?? this.topFolder;
    const name = parent ? item.name : this.topName;
    const found = this.find(folder, name);
    if (this.parts.removesOnly && !(found && isDirectory(found) && isDirectory(item)))
      return { ino: null, path: folder.path };
    if (isDirectory(item)) return this.makeFolder(folder, name, item, found);
    if (found && this.parts.copier.keeps(found, item)) {
      this.parts.changes.note('unchanged', folder.path, name);
      return { ino: found.ino, path: folder.path };
    }
    try {
      return { ino: await this.renew(folder, name, item, found), path: folder.path };
    } catch (error) {
      if (error instanceof FsError || !(await this.parts.source.isDeletion(error))) throw error;
      if (folder.source) noteGone(folder.source, name);
      return { ino: null, path: folder.path };
    }
  }

  async link(folder: Node, item: LocalItem, original: Node): Promise<void> {
    const { copier, changes, dryRun, removesOnly } = this.parts;
    if (removesOnly) return;
    if (original.ino === null && !dryRun) return void (await this.make(folder, item));
    const found = this.find(folder, item.name);
    if (found && found.ino === original.ino) return changes.note('unchanged', folder.path, item.name);
    await this.beforeLoss(folder, item.name);
    if (found && isDirectory(found)) await this.remove(folder, item.name);
    if (!dryRun) copier.link(folder.ino as number, item, original.ino as number);
    changes.note(found && !isDirectory(found) ? 'changed' : 'new', folder.path, item.name);
  }

  async finish(folder: Node, item: LocalItem): Promise<void> {
    if (folder.ino === null) return;
    if (this.parts.removesOnly) return this.removeFrom(folder, item);
    // Unless something was left out, each of the source's names is there by now.
    const isExact =
      !this.parts.dryRun && !this.parts.tally.hasFailures && this.stamps.countNames(folder.ino) === item.names?.size;
    if (!folder.isNew && !isExact) await this.removeFrom(folder, item);
    if (!this.parts.dryRun) this.parts.copier.finishFolder(folder.ino, item);
  }

  /** A folder that this run has made has none of the source's names yet. */
  private find({ ino, isNew }: Node, name: Buffer): Inode | null {
    return ino === null || isNew ? null : this.parts.copier.findWritable(ino, name);
  }

  private async makeFolder(parent: Node, name: Buffer, item: LocalItem, found: Inode | null): Promise<Node> {
    const path = joinPath(parent.path, name);
    if (found && isDirectory(found)) {
      this.parts.onEnter(found);
      return { ino: found.ino, path, source: item };
    }
    if (found) await this.remove(parent, name);
    const ino = this.parts.dryRun ? null : await this.parts.copier.store(parent.ino as number, name, item);
    return { ino, path, source: item, isNew: true };
  }

  private async renew(folder: Node, name: Buffer, item: LocalItem, found: Inode | null): Promise<number | null> {
    const { copier, changes, dryRun } = this.parts;
    const reused = found && !dryRun ? await copier.reuse(found, item) : null;
    if (found && reused) {
      changes.note(reused, folder.path, name);
      return found.ino;
    }
    if (found) await this.beforeLoss(folder, name);
    if (found && isDirectory(found)) {
      // A folder gives way only to a file that can be read.
      if (isFile(item) && !dryRun) for await (const _ of item.content()) break;
      await this.remove(folder, name);
    }
    if (dryRun && isFile(item)) copier.bytesAdded += item.sizeBytes;
    const beforePut = (): Promise<void> | undefined => this.beforeLoss(folder, name);
    const ino = dryRun ? null : await copier.store(folder.ino as number, name, item, undefined, beforePut);
    changes.note(found && !isDirectory(found) ? 'changed' : 'new', folder.path, name);
    return ino;
  }

  private beforeLoss(folder: Node, name: Buffer): Promise<void> | undefined {
    const found = this.find(folder, name);
    return found ? this.parts.beforeLoss(found, folder.ino as number) : undefined;
  }

  /** What has gone from the source since it was listed may have been moved to where this run has been already. */
  private async removeFrom(folder: Folder, source: LocalItem | null): Promise<void> {
    for (const { name } of this.parts.copier.files.nodes.keyList.entries.list(folder.ino as number)) {
      const text = name.toString('latin1');
      if (source?.gone?.has(text)) this.parts.tally.warn(WENT_AWAY, joinPath(source.path, name));
      else if (!source?.names?.has(text)) await this.remove(folder, name);
    }
  }

  private async remove(folder: Folder, name: Buffer): Promise<void> {
    const { copier, changes, tally, dryRun } = this.parts;
    await this.beforeLoss(folder, name);
    const found = this.find(folder, name);
    if (!found) return;
    if (isDirectory(found)) await this.removeFrom({ ino: found.ino, path: joinPath(folder.path, name) }, null);
    if (!dryRun) copier.remove(folder.ino as number, name, found);
    if (isDirectory(found)) return;
    changes.note('removed', folder.path, name);
    tally.advance(0);
    if (changes.counts.removed % REMOVED_BETWEEN_PAUSES === 0) await copier.files.world.pause();
  }
}
