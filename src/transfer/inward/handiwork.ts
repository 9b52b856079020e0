import { ROOT_INO } from '../../../mount/filesystem.js';
import type { Files } from '../../files/files.js';
import { isDirectory } from '../../files/nodes.js';
import { walk } from '../../files/paths.js';
import type { Inode } from '../../keylist/inodes.js';
import type { Copier } from './copier.js';

const LOOKS_BETWEEN_PAUSES = 2000;

/** The nodes that something else than a backup has changed, and that no snapshot of its making keeps yet. */
export class Handiwork {
  /** Whether it has watched a change since the last snapshot. */
  hasNews = false;
  private readonly inos = new Set<number>();
  private readonly watched = new Set<number>();

  constructor(private readonly files: Files) {}

  /** Notes the changes that are not the copier's, until `work` ends. */
  async watch(copier: Copier, work: () => Promise<void>): Promise<void> {
    const { nodes } = this.files;
    nodes.onChange = ({ ino, nlink }) => {
      // A file that the copier is filling has no name yet.
      if (copier.isActing || nlink === 0) return;
      this.watched.add(ino);
      this.inos.add(ino);
      this.hasNews = true;
    };
    await work().finally(() => (nodes.onChange = null));
  }

  /** A folder stands for all below it, which it may have brought along. */
  add({ ino }: Inode): void {
    this.inos.add(ino);
  }

  /** Looks as far up as the folder that holds the copy. */
  covers({ ino }: Inode, folder: number, topFolder: number): boolean {
    if (this.inos.size === 0) return false;
    for (let at = folder; at !== topFolder && at !== ROOT_INO; at = this.files.nodes.get(at).parent)
      if (this.inos.has(at)) return true;
    return this.inos.has(ino);
  }

  /** Whether any change that it has watched lies in this tree. */
  async isBelow(top: Inode | null): Promise<boolean> {
    if (!top || this.watched.size === 0) return false;
    if (!isDirectory(top)) return this.watched.has(top.ino);
    let looks = 0;
    for (const { attributes } of walk(this.files.fileSystem, top, Buffer.alloc(0))) {
      if (this.watched.has(attributes.ino)) return true;
      if (++looks % LOOKS_BETWEEN_PAUSES === 0) await this.files.world.pause();
    }
    return false;
  }

  /** Call just before a snapshot is made. Returns what `hasNews` was. */
  clear(): boolean {
    const { hasNews } = this;
    this.inos.clear();
    this.hasNews = false;
    return hasNews;
  }
}
