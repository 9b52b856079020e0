import { access as checkAccess, constants, mkdir, opendir, rename, stat, statfs } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { Gate } from '../gate.js';
import {
  faultOf,
  type GetResult,
  isObjectName,
  type Listing,
  objectName,
  type Space,
  type Store,
  StoreError,
  type Token,
} from '../store.js';
import { Bundle } from './bundle.js';
import {
  codedError,
  codeOf,
  type Disk,
  type Folder,
  LABEL_FILE,
  MAX_UNITS_PER_CALL,
  tolerate,
  WRONG_LABEL,
} from './disk.js';
import { type Access, storeErrorOf } from './faults.js';
import { loadDiskAddon, NativeDisk } from './native-disk.js';
import { plainDisk, readLabelFile, removeFile, requireFolder, syncFile, syncFolder, writeFile } from './plain-disk.js';
import { Unflushed } from './unflushed.js';

/** The most threads of Node's pool that a hung disk can tie up. */
const PARALLEL_CALLS = 4;
const NAMES_PER_CALL = 512;
const NEW_LABEL_FILE = 'label.new';

const addon = loadDiskAddon();
const bestDisk = addon ? new NativeDisk(addon) : plainDisk;

async function longEnough(folder: string, names: string[], minBytes: number): Promise<string[]> {
  if (minBytes === 0) return names;
  const found = await Promise.all(names.map((name) => stat(join(folder, name)).catch(() => null)));
  return names.filter((_, index) => (found[index]?.size ?? 0) >= minBytes);
}

/** A flat folder: one file for each unit, and the label. */
export class DirectoryStore implements Store {
  private folder: Folder;
  private readonly gate = new Gate(PARALLEL_CALLS);
  /** One call at a time, so that the label remembered is the one last read or written. */
  private readonly labelGate = new Gate(1);
  private readonly unflushed = new Unflushed((names) => this.inFolder((folder) => this.disk.sync(folder, names)));
  private readonly puts = new Bundle(MAX_UNITS_PER_CALL, (names, units) =>
    this.inFolder((folder) => this.disk.put(folder, names, units)).then(() => names.map(() => true)),
  );
  private readonly newPuts = new Bundle(MAX_UNITS_PER_CALL, (names, units) =>
    this.inFolder((folder) => this.disk.putNew(folder, names, units)),
  );
  /** Fewer, since a reader waits for the last of them. */
  private readonly gets = new Bundle(MAX_UNITS_PER_CALL / 2, (names, into) =>
    this.inFolder((folder) => this.disk.get(folder, names, into)),
  );
  private labelChange: Promise<unknown> | null = null;
  private labelBeforeChange: Folder | null = null;

  readonly listing: Listing = {
    names: (minBytes = 0) => this.listNames(minBytes),
    deleteNames: (names) => this.deleteNames(names.filter(isObjectName)),
  };

  constructor(
    path: string,
    private readonly disk: Disk = bestDisk,
  ) {
    if (path === '' || path.includes('\0'))
      throw new StoreError('refused', 'A store has no usable path. Name a folder.');
    this.folder = { path: resolve(path), label: null };
  }

  readLabel(): Promise<Buffer | null> {
    return this.onLabel('read', async (path) => {
      const label = (await this.sameLabel()) ?? (await readLabelFile(path));
      if (label?.length) this.folder = { path, label: Buffer.from(label) };
      return label;
    });
  }

  writeLabel(label: Buffer): Promise<void> {
    return this.changeLabel(async (path) => {
      await createFolder(path);
      const draft = join(path, NEW_LABEL_FILE);
      await writeFile(draft, label);
      await syncFile(draft);
      await rename(draft, join(path, LABEL_FILE));
      this.folder = { path, label: Buffer.from(label) };
      await syncFolder(path);
    });
  }

  deleteLabel(): Promise<void> {
    return this.changeLabel(async (path) => {
      await removeFile(join(path, NEW_LABEL_FILE));
      await removeFile(join(path, LABEL_FILE));
      this.folder = { path, label: null };
      await syncFolder(path).catch(tolerate('ENOENT'));
    });
  }

  async put(token: Token, unit: Buffer): Promise<void> {
    await this.write(this.puts, objectName(token), unit);
  }

  putNew(token: Token, unit: Buffer): Promise<boolean> {
    return this.write(this.newPuts, objectName(token), unit);
  }

  get(token: Token, into: Buffer): Promise<GetResult> {
    const name = objectName(token);
    return this.gets.add(name, into).then(
      (result) => (result === 'damaged' ? this.unlessDenied(name) : result),
      (error) => this.fail(error, 'read'),
    );
  }

  delete(tokens: readonly Token[]): Promise<void> {
    return this.deleteNames(tokens.map(objectName));
  }

  async flush(): Promise<void> {
    try {
      // With nothing to sync, a folder that has gone must still be noticed.
      await (this.unflushed.isEmpty ? this.inFolder(requireFolder) : this.unflushed.flush());
    } catch (error) {
      this.fail(error, 'write');
    }
  }

  space(): Promise<Space | null> {
    return this.inFolder(async (folder) => {
      await requireFolder(folder);
      const { blocks, bavail, bsize, files, ffree } = await statfs(folder.path);
      if (blocks === 0) return null;
      const { dev } = await stat(folder.path, { bigint: true });
      const objects = files > 0 ? { total: files, free: ffree } : undefined;
      return { totalBytes: blocks * bsize, freeBytes: bavail * bsize, objects, device: `disk ${dev}` };
    }).catch((error) => this.fail(error, 'read'));
  }

  async close(): Promise<void> {
    this.gate.close();
    this.labelGate.close();
  }

  private async write(bundle: Bundle<boolean>, name: string, unit: Buffer): Promise<boolean> {
    try {
      if (this.unflushed.isFull) await this.unflushed.makeRoom();
      if (!(await bundle.add(name, unit))) return false;
    } catch (error) {
      this.fail(error, 'write');
    }
    this.unflushed.written(name);
    return true;
  }

  /** A unit that this user may not read is not damaged. */
  private async unlessDenied(name: string): Promise<GetResult> {
    const error = await this.inFolder(({ path }) => checkAccess(join(path, name), constants.R_OK)).catch((why) => why);
    if (!['EACCES', 'EPERM'].includes(codeOf(error ?? {}))) return 'damaged';
    const what = 'has units that this user may not read. Correct their permissions.';
    throw Object.assign(faultOf('refused', `The store ${this.folder.path}`, what), { ofOneObject: true });
  }

  /** The label is read after every flush. If it is still the one remembered, that takes a single call. */
  private async sameLabel(): Promise<Buffer | null> {
    const { path, label } = this.folder;
    if (!label) return null;
    const found = Buffer.alloc(label.length);
    const results = await this.disk.get({ path, label: null }, [LABEL_FILE], [found]).catch(() => []);
    return results[0] === 'found' && found.equals(label) ? found : null;
  }

  private async deleteNames(names: readonly string[]): Promise<void> {
    for (let start = 0; start < names.length; start += NAMES_PER_CALL) {
      const some = names.slice(start, start + NAMES_PER_CALL);
      await this.inFolder((folder) => {
        this.unflushed.removing(some);
        return this.disk.remove(folder, some);
      }).catch((error) => this.fail(error, 'write'));
      this.unflushed.removed();
    }
  }

  private async *listNames(minBytes: number): AsyncGenerator<string[]> {
    try {
      const entries = await this.inFolder(async (folder) => {
        await requireFolder(folder);
        return opendir(folder.path, { bufferSize: NAMES_PER_CALL });
      });
      const page: string[] = [];
      for await (const { name } of entries) {
        if (isObjectName(name) && page.push(name) === NAMES_PER_CALL)
          yield await longEnough(entries.path, page.splice(0), minBytes);
      }
      if (page.length > 0) yield await longEnough(entries.path, page, minBytes);
    } catch (error) {
      this.fail(error, 'read');
    }
  }

  private inFolder<T>(work: (folder: Folder) => Promise<T>): Promise<T> {
    let tried = this.folder;
    const attempt = (): Promise<T> => {
      tried = this.folder;
      return work(tried);
    };
    return this.gate.run(attempt).catch(async (error: unknown) => {
      if (codeOf(error) !== WRONG_LABEL) throw error;
      // A label that we replace ourselves is no sign of another disk.
      await this.labelChange;
      if (tried === this.labelBeforeChange) return this.gate.run(attempt);
      throw error;
    });
  }

  private changeLabel(work: (path: string) => Promise<void>): Promise<void> {
    const done = this.onLabel('write', (path) => {
      this.labelBeforeChange = this.folder;
      return work(path);
    });
    this.labelChange = done.catch(() => {});
    return done;
  }

  private onLabel<T>(access: Access, work: (path: string) => Promise<T>): Promise<T> {
    return this.labelGate
      .run(() => this.gate.run(() => work(this.folder.path)))
      .catch((error) => this.fail(error, access));
  }

  private fail(error: unknown, access: Access): never {
    throw storeErrorOf(error, this.folder.path, access);
  }
}

/** A new folder is durable only once the folder above it has been synced. */
async function createFolder(path: string): Promise<void> {
  const first = await mkdir(path, { recursive: true }).catch((error: unknown) => {
    throw codeOf(error) === 'EEXIST' ? codedError('ENOTDIR') : error;
  });
  if (first === undefined) return;
  for (let made = path; made.length >= first.length; made = dirname(made)) {
    await syncFolder(dirname(made)).catch(tolerate('EACCES'));
  }
}
