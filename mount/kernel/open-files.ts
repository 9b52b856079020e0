import type { FileSystem } from '../filesystem.js';

interface OpenFile {
  handles: number;
  writers: number;
  /** Writes bypass the page cache, so every handle must, or it could read stale pages. */
  direct: boolean;
}

/** The kernel's holds on inodes. It does not give them back when it is cut off, so `releaseAll` does. */
export class OpenFiles {
  private readonly files = new Map<number, OpenFile>();
  private readonly kept = new Set<number>();

  constructor(private readonly fileSystem: FileSystem) {}

  /** Returns whether this handle bypasses the page cache, which the file's first opener decides. */
  open(ino: number, writable: boolean, preferDirect: boolean): boolean {
    this.fileSystem.open(ino, writable);
    let file = this.files.get(ino);
    if (file === undefined) {
      file = { handles: 0, writers: 0, direct: preferDirect };
      this.files.set(ino, file);
    }
    file.handles++;
    if (writable) file.writers++;
    return file.direct;
  }

  get any(): boolean {
    return this.files.size > 0;
  }

  handles(ino: number): number {
    return this.files.get(ino)?.handles ?? 0;
  }

  isWritable(ino: number): boolean {
    return (this.files.get(ino)?.writers ?? 0) > 0;
  }

  release(ino: number, writable: boolean): void {
    const file = this.files.get(ino);
    if (file === undefined) return;
    if (writable) file.writers--;
    if (--file.handles === 0) this.files.delete(ino);
    this.fileSystem.release(ino);
  }

  /**
   * Keeps a node without a name until the kernel forgets it. We are not told of all who use one: it may be a working
   * directory, an open FIFO, held by O_PATH, or looked up and about to be opened.
   */
  readonly keep = (ino: number): void => {
    this.fileSystem.hold(ino);
    this.kept.add(ino);
  };

  forget(ino: number): void {
    if (this.kept.delete(ino)) this.fileSystem.letGo(ino);
  }

  releaseAll(): void {
    for (const ino of this.kept) this.forget(ino);
    for (const [ino, file] of this.files) {
      while (file.handles > 0) this.release(ino, false);
    }
  }
}
