import { lstat, opendir } from 'node:fs/promises';
import { join } from 'node:path';
import { tolerate } from '../../directory/disk.js';
import { openStore } from '../../open.js';
import { objectName, type Space, type Store, StoreError, type Token } from '../../store.js';
import { makeFolder } from './records.js';

/** Each unit is charged in whole blocks, so that tiny ones cannot fill the disk within their quota. */
const BLOCK_BYTES = 4096;
const PARALLEL_STATS = 64;
const UNIT_NAME = /^[0-9a-f]{64}$/;

export interface Quota {
  limitBytes: number;
  usedBytes: number;
}

function chargeFor(sizeBytes: number): number {
  return Math.max(1, Math.ceil(sizeBytes / BLOCK_BYTES)) * BLOCK_BYTES;
}

async function chargeOf(folder: string, name: string): Promise<number> {
  const found = await lstat(join(folder, name)).catch(tolerate('ENOENT'));
  return found ? chargeFor(found.size) : 0;
}

async function chargesOf(folder: string, names: readonly string[]): Promise<number[]> {
  const charges: number[] = [];
  for (let start = 0; start < names.length; start += PARALLEL_STATS) {
    const some = names.slice(start, start + PARALLEL_STATS);
    charges.push(...(await Promise.all(some.map((name) => chargeOf(folder, name)))));
  }
  return charges;
}

function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

export async function measureUsage(folder: string): Promise<number> {
  let usedBytes = 0;
  const names: string[] = [];
  for await (const { name } of (await opendir(folder).catch(tolerate('ENOENT'))) ?? []) {
    if (UNIT_NAME.test(name) && names.push(name) === PARALLEL_STATS) {
      usedBytes += sum(await chargesOf(folder, names.splice(0)));
    }
  }
  return usedBytes + sum(await chargesOf(folder, names));
}

/** One invitation's folder of units, held to its own quota and to the peer's. */
export class GuestSpace {
  readonly own: Quota = { limitBytes: Number.POSITIVE_INFINITY, usedBytes: 0 };
  /** The last change asked of each name. Two changes to one name at once would be charged wrongly. */
  private readonly changes = new Map<string, Promise<unknown>>();

  private constructor(
    private readonly folder: string,
    /** For everything but puts and deletes. */
    readonly disk: Store,
    private readonly shared: Quota,
  ) {}

  static async open(folder: string, shared: Quota): Promise<GuestSpace> {
    await makeFolder(folder);
    const space = new GuestSpace(folder, await openStore({ address: folder }), shared);
    // From here on the store notices if its disk is taken away.
    await space.disk.readLabel();
    space.charge(await measureUsage(folder));
    return space;
  }

  put(token: Token, unit: Buffer): Promise<void> {
    const name = objectName(token);
    return this.inTurn([name], async () => {
      const beforeBytes = await chargeOf(this.folder, name);
      const afterBytes = chargeFor(unit.length);
      if (afterBytes - beforeBytes > this.freeBytes)
        throw new StoreError('full', `${this.folder} has reached its quota. Raise it with --quota.`);
      this.charge(afterBytes - beforeBytes);
      try {
        await this.disk.put(token, unit);
      } catch (error) {
        this.charge((await chargeOf(this.folder, name).catch(() => beforeBytes)) - afterBytes);
        throw error;
      }
    });
  }

  delete(tokens: readonly Token[]): Promise<void> {
    const byName = new Map(tokens.map((token) => [objectName(token), token]));
    const names = [...byName.keys()];
    return this.inTurn(names, async () => {
      const beforeBytes = sum(await chargesOf(this.folder, names));
      try {
        await this.disk.delete([...byName.values()]);
      } catch (error) {
        this.charge(sum(await chargesOf(this.folder, names)) - beforeBytes);
        throw error;
      }
      this.charge(-beforeBytes);
    });
  }

  async space(): Promise<Pick<Space, 'totalBytes' | 'freeBytes'>> {
    const onDisk = await this.disk.space();
    return {
      totalBytes: Math.min(this.own.limitBytes, this.shared.limitBytes, onDisk?.totalBytes ?? Number.POSITIVE_INFINITY),
      freeBytes: Math.min(this.freeBytes, onDisk?.freeBytes ?? Number.POSITIVE_INFINITY),
    };
  }

  async close(): Promise<void> {
    await Promise.allSettled(this.changes.values());
    await this.disk.flush().catch(() => {});
    await this.disk.close();
    this.charge(-this.own.usedBytes);
  }

  private get freeBytes(): number {
    return Math.max(
      0,
      Math.min(this.own.limitBytes - this.own.usedBytes, this.shared.limitBytes - this.shared.usedBytes),
    );
  }

  private charge(sizeBytes: number): void {
    this.own.usedBytes += sizeBytes;
    this.shared.usedBytes += sizeBytes;
  }

  private inTurn(names: readonly string[], work: () => Promise<void>): Promise<void> {
    const earlier = new Set(names.map((name) => this.changes.get(name)));
    const done: Promise<void> = Promise.allSettled(earlier)
      .then(work)
      .finally(() => {
        for (const name of names) if (this.changes.get(name) === done) this.changes.delete(name);
      });
    for (const name of names) this.changes.set(name, done);
    return done;
  }
}
