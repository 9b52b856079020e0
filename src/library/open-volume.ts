import { constants } from 'node:fs';
import { type Attributes, type FileSystem, FsError, type NewNode, ROOT_INO } from '../../mount/filesystem.js';
import { ScarfsError } from '../errors.js';
import type { Files } from '../files/files.js';
import { FileChanged, READ_ATTEMPTS, readUnchanged } from '../files/following/versions.js';
import { isDirectory, isFile, typeOf } from '../files/nodes.js';
import { namesIn, pathText, resolvePath } from '../files/paths.js';
import { writeWhole } from '../files/whole-file.js';
import { requireFile } from '../files/writing.js';
import { CHUNK_BYTES, reasonOf } from '../transfer/items.js';
import type { Drive } from '../volume/drive-api.js';
import type { DirectoryEntry, Path, Stat, SyncResult, Volume } from './volume-api.js';

const MAX_READ_FILE_BYTES = 2 ** 31 - 1;
const REMOVED_AT_ONCE = 256;
/** The cookie that follows `.` and `..`. */
const FIRST_COOKIE = 2;

function bytesOf(data: Path): Buffer {
  if (typeof data === 'string') return Buffer.from(data);
  if (data instanceof Uint8Array) return Buffer.from(data.buffer, data.byteOffset, data.length);
  throw new TypeError('A path, and the data of a file, must be a string or bytes.');
}

function statOf(node: Attributes): Stat {
  const { mode, sizeBytes, mtime } = node;
  return { type: typeOf(node), sizeBytes, mode: mode & 0o7777, mtimeMs: mtime.s * 1000 + mtime.ns / 1e6 };
}

function newNode(type: number, mode: number): NewNode {
  if (!Number.isInteger(mode) || mode < 0 || mode > 0o7777) throw new FsError('EINVAL');
  return { mode: type | mode, umask: 0, uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0 };
}

const resultOf = ({ outcome, problem }: SyncResult): SyncResult => ({ outcome, problem });

export class OpenVolume implements Volume {
  readonly #files: Files;
  readonly #fileSystem: FileSystem;
  readonly #drive: Drive;
  readonly #underWay = new Set<Promise<unknown>>();
  #closing: Promise<SyncResult> | null = null;

  constructor(files: Files, drive: Drive) {
    this.#files = files;
    this.#fileSystem = files.fileSystem;
    this.#drive = drive;
  }

  readFile(path: Path): Promise<Buffer> {
    return this.#call(path, async () => {
      for (let attempt = 1; ; attempt++) {
        try {
          return await this.#readWhole({ ...this.#findFile(path) });
        } catch (error) {
          if (!(error instanceof FileChanged) || attempt === READ_ATTEMPTS) throw error;
        }
      }
    });
  }

  async *readStream(path: Path, { start = 0, end = Number.POSITIVE_INFINITY } = {}): AsyncGenerator<Buffer> {
    const file = await this.#call(path, () => {
      if (!Number.isSafeInteger(start) || start < 0 || !(end >= start) || end !== Math.floor(end))
        throw new FsError('EINVAL');
      const found = this.#findFile(path);
      this.#fileSystem.open(found.ino, false);
      return { ...found };
    });
    const { ino, sizeBytes } = file;
    try {
      for (let offset = start, stop = Math.min(end, sizeBytes); offset < stop; offset += CHUNK_BYTES) {
        const chunk = Buffer.alloc(Math.min(CHUNK_BYTES, stop - offset));
        await this.#call(path, () => readUnchanged(this.#files, file, offset, chunk));
        yield chunk;
      }
    } finally {
      if (!this.#closing) this.#fileSystem.release(ino);
    }
  }

  writeFile(path: Path, data: Parameters<Volume['writeFile']>[1], { mode }: { mode?: number } = {}): Promise<void> {
    const fileSystem = this.#fileSystem;
    return this.#call(path, async () => {
      const [parent, name] = this.#placeOf(path);
      const old = fileSystem.lookup(parent, name);
      if (old && isDirectory(old)) throw new FsError('EISDIR');
      const kept = old && isFile(old) ? { mode: old.mode & 0o777, uid: old.uid, gid: old.gid } : null;
      const node = { ...newNode(0, 0), ...kept, mode: newNode(constants.S_IFREG, mode ?? kept?.mode ?? 0o644).mode };
      const fill = async (ino: number): Promise<void> => {
        let offset = 0;
        for await (const part of typeof data === 'string' || data instanceof Uint8Array ? [data] : data) {
          const bytes = bytesOf(part);
          for (let done = 0; done < bytes.length; done += CHUNK_BYTES)
            await fileSystem.write(ino, offset + done, bytes.subarray(done, done + CHUNK_BYTES));
          offset += bytes.length;
        }
      };
      await writeWhole(this.#files, parent, node, fill, (ino) => {
        this.#files.requireRoom();
        if (fileSystem.lookup(parent, name)) fileSystem.unlink(parent, name);
        fileSystem.link(ino, parent, name);
      });
    });
  }

  mkdir(path: Path, { recursive = false, mode = 0o755 } = {}): Promise<void> {
    return this.#call(path, () => {
      const node = newNode(constants.S_IFDIR, mode);
      if (!recursive) return void this.#fileSystem.create(...this.#placeOf(path), node);
      let ino = ROOT_INO;
      for (const name of namesIn(bytesOf(path))) {
        const next = this.#fileSystem.lookup(ino, name) ?? this.#fileSystem.create(ino, name, node);
        if (!isDirectory(next)) throw new FsError('ENOTDIR');
        ino = next.ino;
      }
    });
  }

  readdir(path: Path): Promise<DirectoryEntry[]> {
    return this.#call(path, () => {
      const entries: DirectoryEntry[] = [];
      this.#fileSystem.readdir(this.#find(path).ino, FIRST_COOKIE, (name, node) => {
        entries.push({ name: name.toString(), nameBytes: Buffer.from(name), ...statOf(node) });
        return true;
      });
      return entries;
    });
  }

  stat(path: Path): Promise<Stat> {
    return this.#call(path, () => statOf(this.#find(path)));
  }

  remove(path: Path, { recursive = false } = {}): Promise<void> {
    return this.#call(path, () => this.#remove(...this.#placeOf(path), recursive));
  }

  rename(from: Path, to: Path): Promise<void> {
    return this.#call(from, () => this.#fileSystem.rename(...this.#placeOf(from), ...this.#placeOf(to), 'replace'));
  }

  sync(): Promise<SyncResult> {
    return this.#call('/', () => this.#drive.sync().then(resultOf));
  }

  close(): Promise<SyncResult> {
    this.#closing ??= Promise.allSettled(this.#underWay).then(() => this.#drive.close().then(resultOf));
    return this.#closing;
  }

  async #call<Result>(path: Path, work: () => Result | Promise<Result>): Promise<Result> {
    if (this.#closing) throw new ScarfsError('usage', 'The volume is closed.');
    const result = (async () => this.#fileSystem.freshen?.()?.then(work) ?? work())();
    this.#underWay.add(result);
    try {
      return await result;
    } catch (error) {
      if (!(error instanceof FsError)) throw error;
      const named = new FsError(error.code, `${pathText(bytesOf(path))}: ${reasonOf(error)}.`);
      Error.captureStackTrace(named);
      throw named;
    } finally {
      this.#underWay.delete(result);
    }
  }

  async #readWhole(file: Attributes): Promise<Buffer> {
    const { ino, sizeBytes } = file;
    if (sizeBytes > MAX_READ_FILE_BYTES) throw new FsError('EFBIG', 'It is too large for readFile. Use readStream.');
    const bytes = Buffer.alloc(sizeBytes);
    this.#fileSystem.open(ino, false);
    try {
      for (let offset = 0; offset < sizeBytes; offset += CHUNK_BYTES)
        await readUnchanged(this.#files, file, offset, bytes.subarray(offset, offset + CHUNK_BYTES));
      return bytes;
    } finally {
      this.#fileSystem.release(ino);
    }
  }

  #find(path: Path): Attributes {
    return resolvePath(this.#fileSystem, bytesOf(path));
  }

  #findFile(path: Path): Attributes {
    return requireFile(this.#files.nodes.get(this.#find(path).ino));
  }

  #placeOf(path: Path): [parent: number, name: Buffer] {
    const names = namesIn(bytesOf(path));
    const name = names.pop();
    if (!name) throw new FsError('EINVAL', 'this cannot be done to the root');
    const parent = this.#find(Buffer.from(names.map((one) => one.toString('latin1')).join('/'), 'latin1'));
    if (!isDirectory(parent)) throw new FsError('ENOTDIR');
    return [parent.ino, name];
  }

  async #remove(parent: number, name: Buffer, recursive: boolean): Promise<void> {
    const fileSystem = this.#fileSystem;
    const node = fileSystem.lookup(parent, name);
    if (!node || !isDirectory(node)) return fileSystem.unlink(parent, name);
    for (let more = recursive; more; ) {
      const names: Buffer[] = [];
      fileSystem.readdir(node.ino, FIRST_COOKIE, (child) => names.push(child) < REMOVED_AT_ONCE);
      more = names.length === REMOVED_AT_ONCE;
      for (const child of names) await this.#remove(node.ino, child, true);
      if (more) await this.#files.world.pause();
    }
    fileSystem.rmdir(parent, name);
  }
}
