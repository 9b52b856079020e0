import { createRequire } from 'node:module';
import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import type { GetResult } from '../store.js';
import { codedError, type Disk, type Folder, tolerate, VANISHED, WRONG_LABEL } from './disk.js';
import { SharedSync } from './shared-sync.js';

/** These numbers are repeated in native/disk.h. */
const OPERATION = {
  put: 0,
  get: 1,
  remove: 2,
  syncFiles: 3,
  findDevice: 4,
  syncDevice: 5,
  checkFiles: 6,
  putNew: 7,
} as const;
const GET_RESULTS: readonly GetResult[] = ['found', 'absent', 'damaged'];
const FAILURES = new Map([
  [-10001, WRONG_LABEL],
  [-10002, VANISHED],
  // Node 20's own table lacks these two.
  [-constants.errno.EDQUOT, 'EDQUOT'],
  [-constants.errno.ESTALE, 'ESTALE'],
]);

/** syncfs also waits for what every other program has written, so a few files are better synced one by one. */
const MAX_SINGLY_SYNCED = 8;
const NOTHING: Buffer = Buffer.alloc(0);

export interface DiskAddon {
  run(
    operation: number,
    path: string,
    label: Buffer,
    names: string,
    units: readonly Buffer[],
    device: number,
  ): Promise<number>;
}

/** Null where it has not been built. */
export function loadDiskAddon(): DiskAddon | null {
  try {
    return createRequire(import.meta.url)('../../../build/Release/disk.node') as DiskAddon;
  } catch {
    return null;
  }
}

/** Each operation is one visit to the thread pool, and stores on one device share a syncfs. */
export class NativeDisk implements Disk {
  private readonly shared = new SharedSync();

  constructor(private readonly addon: DiskAddon) {}

  async put(folder: Folder, names: readonly string[], units: readonly Buffer[]): Promise<void> {
    await this.run(OPERATION.put, folder, names.join('\0'), units);
  }

  async putNew(folder: Folder, names: readonly string[], units: readonly Buffer[]): Promise<boolean[]> {
    const twoBitsEach = await this.run(OPERATION.putNew, folder, names.join('\0'), units);
    return names.map((_, index) => ((twoBitsEach >> (2 * index)) & 3) === 0);
  }

  async get(folder: Folder, names: readonly string[], into: readonly Buffer[]): Promise<GetResult[]> {
    const twoBitsEach = await this.run(OPERATION.get, folder, names.join('\0'), into);
    return names.map((_, index) => GET_RESULTS[(twoBitsEach >> (2 * index)) & 3] ?? 'damaged');
  }

  async remove(folder: Folder, names: readonly string[]): Promise<void> {
    await this.run(OPERATION.remove, folder, names.join('\0'));
  }

  async sync(folder: Folder, names: readonly string[]): Promise<void> {
    const list = names.join('\0');
    if (names.length > MAX_SINGLY_SYNCED && (await this.syncWithDevice(folder, list))) return;
    await this.run(OPERATION.syncFiles, folder, list);
  }

  /** False if the files must be synced singly, which also tells whose files a failed syncfs was about. */
  private async syncWithDevice(folder: Folder, list: string): Promise<boolean> {
    const since = this.shared.mark();
    const device = await this.run(OPERATION.findDevice, folder, '').catch(tolerate('ENOTSUP'));
    if (device === null) return false;
    const run = (operation: number, names: string): Promise<number> => this.run(operation, folder, names, [], device);
    if (!(await this.shared.sync(device, since, () => run(OPERATION.syncDevice, '')))) return false;
    return (await run(OPERATION.checkFiles, list).catch(tolerate('EXDEV', 'ENOSYS'))) !== null;
  }

  private async run(
    operation: number,
    folder: Folder,
    names: string,
    units: readonly Buffer[] = [],
    device = 0,
  ): Promise<number> {
    const result = await this.addon.run(operation, folder.path, folder.label ?? NOTHING, names, units, device);
    if (result < 0) throw codedError(FAILURES.get(result) ?? getSystemErrorName(result));
    return result;
  }
}
