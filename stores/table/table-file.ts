import { constants } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { type Access, storeErrorOf } from '../directory/faults.js';
import { faultOf, StoreError } from '../store.js';
import { decodeHeader, encodeHeader, type Header } from './header.js';
import { endOf, PAGE_BYTES } from './layout.js';
import { acquireLock, type Unlock } from './lock.js';

const LOCK_WAIT_MS = 60_000;

function notATable(path: string): StoreError {
  return new StoreError('unavailable', `${path} is not a table, or its header is destroyed. Check the path.`);
}

export function tableErrorOf(error: unknown, path: string, access: Access): StoreError {
  const { code } = error as NodeJS.ErrnoException;
  if (code === 'EISDIR') return notATable(path);
  if (code !== 'ENOENT') return storeErrorOf(error, path, access);
  const advice = 'Attach its disk, correct the path, or make it with "scarfs table create"';
  return faultOf('unavailable', `The table ${path}`, `is missing. ${advice}.`, { cause: error });
}

export async function writeFully(handle: FileHandle, bytes: Buffer, offset: number): Promise<void> {
  for (let done = 0; done < bytes.length; ) {
    done += (await handle.write(bytes, done, bytes.length - done, offset + done)).bytesWritten;
  }
}

/** An open table. It is meant to be short-lived, so that every operation sees the file as it is now. */
export class TableFile {
  /** As of the last `load` or `save`. */
  header!: Header;
  /** The copy that `header` came from, which must be the last to be overwritten. */
  private trustedCopy = 0;
  private copiesAgree = true;

  private constructor(
    readonly path: string,
    readonly handle: FileHandle,
    /** The same for every path to one file. */
    readonly identity: string,
  ) {}

  static async open(path: string, access: Access): Promise<TableFile> {
    // Without O_NONBLOCK, a pipe at this path would hold a thread for ever.
    const handle = await open(
      path,
      (access === 'write' ? constants.O_RDWR : constants.O_RDONLY) | constants.O_NONBLOCK,
    );
    try {
      const stats = await handle.stat({ bigint: true });
      if (!stats.isFile()) throw notATable(path);
      return new TableFile(path, handle, `${stats.dev}-${stats.ino}`);
    } catch (error) {
      await handle.close();
      throw error;
    }
  }

  /** Whoever changes the table holds this from before `load` until the change is written. */
  async lock(): Promise<Unlock> {
    const unlock = await acquireLock(`scarfs-table-${this.identity}`, LOCK_WAIT_MS);
    if (unlock) return unlock;
    throw new StoreError('unavailable', `Another process keeps the table ${this.path} locked. Try again when it ends.`);
  }

  async load(): Promise<Header> {
    const readCopy = async (offset: number): Promise<Header | null> => {
      const copy = Buffer.allocUnsafe(PAGE_BYTES);
      return (await this.read(copy, offset)) ? decodeHeader(copy, this.path) : null;
    };
    const [first, second] = await Promise.all([readCopy(0), readCopy(PAGE_BYTES)]);
    const header = first && first.generation >= (second?.generation ?? 0) ? first : second;
    if (!header) throw notATable(this.path);
    this.trustedCopy = header === first ? 0 : 1;
    this.copiesAgree = first?.generation === second?.generation;
    this.header = header;
    return header;
  }

  /** Refuses a table that was cut short, whose gap a write would fill with zeros, and mends the header. */
  async prepareToWrite(): Promise<void> {
    const end = endOf(this.header);
    if ((await this.handle.stat()).size < end) {
      const advice = `Refill it with "scarfs table grow ${this.path} --size ${end}"`;
      throw faultOf('read-only', `The table ${this.path}`, `has been cut short. ${advice}.`);
    }
    if (!this.copiesAgree) await this.save({});
  }

  /** Atomic, and durable on return. */
  async save(changes: Partial<Header>): Promise<void> {
    const header = { ...this.header, ...changes, generation: (this.header.generation + 1) % 2 ** 32 };
    for (const copy of [1 - this.trustedCopy, this.trustedCopy]) {
      await this.write(encodeHeader(header), copy * PAGE_BYTES);
      await this.handle.datasync();
    }
    this.header = header;
    this.copiesAgree = true;
  }

  /** False if the bytes lie past the end of the file or on a bad sector. */
  async read(into: Buffer, offset: number): Promise<boolean> {
    try {
      for (let done = 0; done < into.length; ) {
        const { bytesRead } = await this.handle.read(into, done, into.length - done, offset + done);
        if (bytesRead === 0) return false;
        done += bytesRead;
      }
      return true;
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === 'EIO') return false;
      throw error;
    }
  }

  write(bytes: Buffer, offset: number): Promise<void> {
    return writeFully(this.handle, bytes, offset);
  }
}
