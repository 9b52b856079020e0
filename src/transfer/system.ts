/** The calls on local files that Node lacks. */
import { createRequire } from 'node:module';
import { constants } from 'node:os';
import { type Errno, FsError, type Time } from '../../mount/filesystem.js';
import { Serial } from '../turns.js';
import type { Batch } from './batch.js';
import { codeOf, type Xattr } from './items.js';

export const WITHOUT_ADDON =
  'The attributes addon is not built (it needs Linux and a compiler; run "npm rebuild"), so extended attributes, ACLs, ' +
  'holes, special files and the last digits of times may be lost';

/** These numbers are repeated in native/attributes.c. */
const OPERATION = {
  list: 0,
  get: 1,
  set: 2,
  remove: 3,
  times: 4,
  node: 5,
  data: 6,
  hole: 7,
  lookAtAll: 8,
  readAll: 9,
  writeAll: 10,
} as const;
/** The kernel's bound on a value, and on a list of names. */
const MAX_XATTR_BYTES = 65_536;
const NOTHING: Buffer = Buffer.alloc(0);

interface Addon {
  run(operation: number, path: Buffer, name: Buffer, data: Buffer, ...numbers: number[]): Promise<number>;
}

/** From minus an errno. */
export function errorFrom(result: number): FsError {
  const [code = 'EIO'] = Object.entries(constants.errno).find(([, number]) => number === -result) ?? [];
  return new FsError(code as Errno);
}

/** Rejects with an `FsError`. */
export class System {
  private readonly scratch = Buffer.allocUnsafeSlow(MAX_XATTR_BYTES);
  private readonly scratchUsers = new Serial();

  constructor(private readonly addon: Addon) {}

  /** Null where the addon has not been built. */
  static load(): System | null {
    try {
      return new System(createRequire(import.meta.url)('../../../build/Release/attributes.node') as Addon);
    } catch {
      return null;
    }
  }

  /** None on a file system that has none. */
  xattrs(path: Buffer): Promise<Xattr[]> {
    return this.scratchUsers.run(() => this.readXattrs(path));
  }

  /** See native/batch.h. The batch must be left alone until this has settled. */
  runBatch(operation: 'lookAtAll' | 'readAll' | 'writeAll', batch: Batch, from = 0): Promise<number> {
    return this.call(operation, NOTHING, NOTHING, batch.buffer, batch.count, from);
  }

  async setXattr(path: Buffer, name: Buffer, value: Buffer): Promise<void> {
    await this.call('set', path, name, value);
  }

  async removeXattr(path: Buffer, name: Buffer): Promise<void> {
    await this.call('remove', path, name, NOTHING);
  }

  async setTimes(path: Buffer, atime: Time, mtime: Time): Promise<void> {
    await this.call('times', path, NOTHING, NOTHING, atime.s, atime.ns, mtime.s, mtime.ns);
  }

  async makeNode(path: Buffer, mode: number, rdev: number): Promise<void> {
    await this.call('node', path, NOTHING, NOTHING, mode, rdev);
  }

  /** Null if there is none from this offset on. */
  seek(descriptor: number, offset: number, to: 'data' | 'hole'): Promise<number | null> {
    return this.call(to, NOTHING, NOTHING, NOTHING, descriptor, offset).catch((error: unknown) => {
      if (codeOf(error) !== 'ENXIO') throw error;
      return null;
    });
  }

  private async readXattrs(path: Buffer): Promise<Xattr[]> {
    const { scratch } = this;
    const listBytes = await this.call('list', path, NOTHING, scratch).catch((error: unknown) => {
      if (codeOf(error) !== 'ENOTSUP') throw error;
      return 0;
    });
    const xattrs: Xattr[] = [];
    for (const text of scratch.toString('latin1', 0, listBytes).split('\0').slice(0, -1)) {
      const name = Buffer.from(text, 'latin1');
      xattrs.push([name, Buffer.from(scratch.subarray(0, await this.call('get', path, name, scratch)))]);
    }
    return xattrs;
  }

  private async call(
    operation: keyof typeof OPERATION,
    path: Buffer,
    name: Buffer,
    data: Buffer,
    ...numbers: number[]
  ): Promise<number> {
    const result = await this.addon.run(OPERATION[operation], path, name, data, ...numbers);
    if (result < 0) throw errorFrom(result);
    return result;
  }
}
