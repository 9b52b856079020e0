import { lstat, opendir, readFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { DirectoryStore } from '../../directory/directory-store.js';
import { LABEL_FILE, tolerate } from '../../directory/disk.js';
import { syncFile, syncFolder } from '../../directory/plain-disk.js';
import { isObjectName, objectName, type Space, StoreError, type Token, type Version } from '../../store.js';
import { chargeFor, chargeOf, PARALLEL_STATS } from './charges.js';
import { Expiry } from './expiry.js';
import { Kept, measureKept } from './kept.js';
import { makeFolder } from './records.js';

export interface Quota {
  limitBytes: number;
  usedBytes: number;
}

/** Of the units that are present. */
export async function measureUsage(folder: string): Promise<number> {
  let usedBytes = 0;
  const names: string[] = [];
  for await (const { name } of (await opendir(folder).catch(tolerate('ENOENT'))) ?? []) {
    if (isObjectName(name) && names.push(name) === PARALLEL_STATS) {
      usedBytes += await chargeOf(folder, names.splice(0));
    }
  }
  return usedBytes + (await chargeOf(folder, names));
}

/** No flush may cover a file that was put before a restart. */
async function syncPresent(path: string): Promise<void> {
  await syncFile(path);
  await syncFolder(dirname(path));
}

/** One invitation's folder of units, held to its own quota and to the peer's. */
export class GuestSpace {
  readonly own: Quota = { limitBytes: Number.POSITIVE_INFINITY, usedBytes: 0 };
  readonly kept: Kept;
  private readonly expiry = new Expiry();
  private expiring: Promise<void> | null = null;
  /** The last change asked of each name. Two changes to one name at once would be charged wrongly. */
  private readonly changes = new Map<string, Promise<unknown>>();

  private constructor(
    private readonly folder: string,
    /** For everything but changes. */
    readonly disk: DirectoryStore,
    private readonly shared: Quota,
  ) {
    this.kept = new Kept(folder, (sizeBytes) => this.charge(sizeBytes));
  }

  static async open(folder: string, shared: Quota): Promise<GuestSpace> {
    await makeFolder(folder);
    const space = new GuestSpace(folder, new DirectoryStore(folder), shared);
    // From here on the store notices if its disk is taken away.
    await space.disk.readLabel();
    space.charge((await measureUsage(folder)) + (await measureKept(folder)));
    return space;
  }

  /** False if it may not replace the unit that is there. */
  put(token: Token, unit: Buffer, mayReplace = true): Promise<boolean> {
    const name = objectName(token);
    return this.inTurn([name], async () => {
      let beforeBytes = await chargeOf(this.folder, [name]);
      if (beforeBytes > 0 && !mayReplace) return false;
      const afterBytes = chargeFor(unit.length);
      const isKeeping = this.kept.forMs > 0;
      const old = isKeeping ? await this.kept.present(name) : null;
      // Even writing the same bytes again would lose the time at which they were put.
      if (old?.sizeBytes === unit.length && (await readFile(old.id)).equals(unit))
        return syncPresent(old.id).then(() => true);
      this.requireRoom(old ? afterBytes : afterBytes - beforeBytes);
      if (old) {
        await this.remove(new Map([[name, token]]));
        beforeBytes = 0;
        this.requireRoom(afterBytes);
      }
      this.charge(afterBytes - beforeBytes);
      try {
        await this.disk.put(token, unit);
        if (isKeeping) await this.kept.date(name, Date.now());
      } catch (error) {
        this.charge((await chargeOf(this.folder, [name]).catch(() => beforeBytes)) - afterBytes);
        throw error;
      }
      return true;
    });
  }

  delete(tokens: readonly Token[]): Promise<void> {
    const byName = new Map(tokens.map((token) => [objectName(token), token]));
    return this.inTurn([...byName.keys()], () => this.remove(byName));
  }

  writeLabel(label: Buffer): Promise<void> {
    return this.inTurn([LABEL_FILE], async () => {
      if (this.kept.forMs === 0) return this.disk.writeLabel(label);
      const old = await this.disk.readLabel();
      if (old?.equals(label)) return;
      this.requireRoom(chargeFor(label.length));
      await this.kept.keep([LABEL_FILE]);
      await this.disk.writeLabel(label);
      await this.kept.date(LABEL_FILE, Date.now());
    });
  }

  deleteLabel(): Promise<void> {
    return this.inTurn([LABEL_FILE], async () => {
      if (this.kept.forMs > 0) await this.kept.keep([LABEL_FILE]);
      await this.disk.deleteLabel();
    });
  }

  /** A token of null stands for the label. */
  versions(token: Token | null): Promise<Version[]> {
    const name = token ? objectName(token) : LABEL_FILE;
    return this.inTurn([name], () => this.kept.versions(name));
  }

  readOld(token: Token | null, fromMs: number, mostBytes: number): Promise<Buffer | 'absent' | 'damaged'> {
    const name = token ? objectName(token) : LABEL_FILE;
    return this.inTurn([name], async () => {
      const version = (await this.kept.versions(name)).find((one) => one.fromMs === fromMs);
      const found = version && (await lstat(version.id).catch(tolerate('ENOENT')));
      if (!found) return 'absent';
      return found.size > mostBytes ? 'damaged' : readFile(version.id);
    });
  }

  /** To be called every few seconds. */
  expire(report: (error: unknown) => void): void {
    if (!this.expiry.isDue(this.kept.forMs, Date.now(), performance.now())) return;
    this.expiring ??= this.kept
      .expire(Date.now())
      .catch(report)
      .finally(() => {
        this.expiring = null;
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
    await Promise.allSettled([...this.changes.values(), this.expiring]);
    await this.disk.flush().catch(() => {});
    await this.disk.close();
    this.charge(-this.own.usedBytes);
  }

  private async remove(byName: ReadonlyMap<string, Token>): Promise<void> {
    const names = [...byName.keys()];
    const beforeBytes = await chargeOf(this.folder, names);
    if (this.kept.forMs > 0) await this.kept.keep(names);
    try {
      await this.disk.delete([...byName.values()]);
    } catch (error) {
      this.charge((await chargeOf(this.folder, names)) - beforeBytes);
      throw error;
    }
    this.charge(-beforeBytes);
  }

  private requireRoom(sizeBytes: number): void {
    if (sizeBytes > this.freeBytes)
      throw new StoreError('full', `${this.folder} has reached its quota. Raise it with --quota.`);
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

  private inTurn<Result>(names: readonly string[], work: () => Promise<Result>): Promise<Result> {
    const earlier = new Set(names.map((name) => this.changes.get(name)));
    const done: Promise<Result> = Promise.allSettled(earlier)
      .then(work)
      .finally(() => {
        for (const name of names) if (this.changes.get(name) === done) this.changes.delete(name);
      });
    for (const name of names) this.changes.set(name, done);
    return done;
  }
}
