import { type Attributes, FsError, ROOT_INO } from '../../../mount/filesystem.js';
import type { Files } from '../../files/files.js';
import { isDirectory, isFile } from '../../files/nodes.js';
import { namesIn } from '../../files/paths.js';
import type { Inode } from '../../keylist/inodes.js';
import { endsInSlash, type Item, joinPath, type Sink, type Tally } from '../items.js';
import type { LocalItem } from '../local-source.js';
import { type Copier, requireNoFolder } from './copier.js';
import { hasModeAndOwner, isImported } from './likeness.js';

/** A directory that was there before. */
interface Merged {
  readonly parent: number | null;
  /** Its entries that are not known as copies from the source. While there are any, it keeps its attributes. */
  strangers: number;
  /** It is empty, or as an interrupted import leaves it. */
  readonly mayBeUnfinished: boolean;
}

/** Where `import` writes: it merges folders, and removes nothing. Nodes are inode numbers. */
export class VolumeSink implements Sink<number, LocalItem> {
  /** The path of the first item, once it has its place. */
  topPath: Buffer = Buffer.from('/');
  private readonly merged = new Map<number, Merged>();
  private readonly files: Files;

  constructor(
    private readonly copier: Copier,
    private readonly destination: Buffer,
    private readonly overwrites: boolean,
    private readonly tally: Tally,
  ) {
    this.files = copier.files;
  }

  async make(parent: number | null, item: LocalItem): Promise<number> {
    const { copier } = this;
    const [folder, name] = parent === null ? this.findPlace(item) : [parent, item.name];
    const existing = name ? copier.findWritable(folder, name) : this.files.nodes.get(folder);
    if (!name || (existing && isDirectory(existing) && isDirectory(item))) {
      const found = existing as Attributes;
      if (!this.overwrites) this.merge(parent, found, item);
      return found.ino;
    }
    if (existing && this.overwrites && (copier.keeps(existing, item) || (await copier.reuse(existing, item))))
      return existing.ino;
    if (existing && !this.overwrites && (await isImported(this.files, existing, item, () => this.tally.advance(0)))) {
      this.recogniseIn(parent);
      if (isFile(item)) this.tally.advance(Math.min(existing.sizeBytes, existing.usedBytes));
      return existing.ino;
    }
    this.requireReplaceable(existing);
    return copier.store(folder, name, item, this.requireReplaceable);
  }

  link(parent: number, item: LocalItem, original: number): void {
    if (this.copier.find(parent, item.name)?.ino === original) this.recogniseIn(parent);
    else this.copier.link(parent, item, original, this.requireReplaceable);
  }

  finish(ino: number, item: Item): void {
    const merged = this.merged.get(ino);
    this.merged.delete(ino);
    if (merged?.strangers === 0) this.recogniseIn(merged.parent);
    if (!merged || (merged.strangers === 0 && merged.mayBeUnfinished)) this.copier.finishFolder(ino, item);
  }

  private readonly requireReplaceable = (existing: Inode | null): void => {
    requireNoFolder(existing);
    if (existing && !this.overwrites)
      throw new FsError('EEXIST', 'it is in the volume already. Pass --overwrite to replace it');
  };

  private merge(parent: number | null, found: Attributes, item: Item): void {
    const { fileSystem } = this.files;
    // Not counting . and ..
    let strangers = -2;
    fileSystem.readdir(found.ino, 0, () => {
      strangers++;
      return true;
    });
    const isAsMade = hasModeAndOwner(found, item) && fileSystem.listxattr(found.ino).length === 0;
    this.merged.set(found.ino, { parent, strangers, mayBeUnfinished: strangers === 0 || isAsMade });
  }

  private recogniseIn(folder: number | null): void {
    const merged = folder === null ? undefined : this.merged.get(folder);
    if (merged) merged.strangers--;
  }

  /** Makes the folders on the way. The name is null if the item is a directory that is there already. */
  private findPlace(item: Item): [parent: number, name: Buffer | null] {
    const names = namesIn(this.destination);
    let ino = ROOT_INO;
    for (const [index, name] of names.entries()) {
      this.topPath = joinPath(this.topPath, name);
      const found = this.copier.find(ino, name);
      if (index === names.length - 1 && !endsInSlash(this.destination) && !(found && isDirectory(found)))
        return [ino, name];
      ino = this.copier.folderIn(ino, name);
    }
    this.files.nodes.live(ino);
    if (isDirectory(item)) return [ino, null];
    this.topPath = joinPath(this.topPath, item.name);
    return [ino, item.name];
  }
}
