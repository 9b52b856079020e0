import { type Attributes, type FileSystem, FsError, ROOT_INO } from '../filesystem.js';

/** What the addon puts in place of bytes that are not UTF-8, so that different names would become one. */
const REPLACEMENT = '\ufffd';
/** Instead of removing an open file, libfuse renames it to this, and removes that at the last close. */
const HIDDEN_NAME = /^\.fuse_hidden[0-9a-f]{16}$/;

export function toBytes(text: string): Buffer {
  if (text.includes(REPLACEMENT)) throw new FsError('EILSEQ');
  return Buffer.from(text);
}

export function toText(bytes: Buffer): string {
  const text = bytes.toString();
  if (text.includes(REPLACEMENT)) throw new FsError('EILSEQ');
  return text;
}

function lastName(path: string): string {
  return path.slice(path.lastIndexOf('/') + 1);
}

/** Turns libfuse's paths and handles into inode numbers. */
export class Paths {
  /** Open files that have no name in the file system any more, by libfuse's name for them. */
  private readonly hidden = new Map<string, number>();
  private readonly handles = new Map<number, number>();
  private lastHandle = 0;

  constructor(private readonly fileSystem: FileSystem) {}

  find(path: string): Attributes {
    const hidden = this.hidden.get(lastName(path));
    if (hidden !== undefined) return this.fileSystem.getattr(hidden);
    let node: Attributes | null = this.fileSystem.getattr(ROOT_INO);
    for (const name of path.split('/')) {
      if (name !== '') node = this.fileSystem.lookup(node.ino, toBytes(name));
      if (node === null) throw new FsError('ENOENT');
    }
    return node;
  }

  ino(path: string): number {
    return this.find(path).ino;
  }

  entry(path: string): [parent: number, name: Buffer] {
    return [this.ino(path.slice(0, path.lastIndexOf('/'))), toBytes(lastName(path))];
  }

  rename(from: string, to: string): void {
    const hiding = HIDDEN_NAME.test(lastName(to)) ? this.ino(from) : null;
    if (hiding !== null && [...this.handles.values()].includes(hiding)) {
      this.fileSystem.unlink(...this.entry(from));
      this.hidden.set(lastName(to), hiding);
    } else {
      this.fileSystem.rename(...this.entry(from), ...this.entry(to), 'replace');
    }
  }

  unlink(path: string): void {
    if (!this.hidden.delete(lastName(path))) this.fileSystem.unlink(...this.entry(path));
  }

  open(ino: number, writable: boolean): number {
    this.fileSystem.open(ino, writable);
    // Handles are positive and have 31 bits.
    do this.lastHandle = (this.lastHandle % 0x7fffffff) + 1;
    while (this.handles.has(this.lastHandle));
    this.handles.set(this.lastHandle, ino);
    return this.lastHandle;
  }

  get anyOpen(): boolean {
    return this.handles.size > 0;
  }

  opened(handle: number): number {
    const ino = this.handles.get(handle);
    if (ino === undefined) throw new FsError('EBADF');
    return ino;
  }

  release(handle: number): void {
    const ino = this.opened(handle);
    this.handles.delete(handle);
    this.fileSystem.release(ino);
  }

  releaseAll(): void {
    for (const handle of this.handles.keys()) this.release(handle);
  }
}
