/**
 * What a space keeps of deleted and replaced files: `kept/XX/NAME.FROM.TO`, where XX starts the name and the times are
 * in milliseconds. A present file's time is when it was put. `kept/since.json` says when keeping began.
 */
import { constants } from 'node:fs';
import { copyFile, link, lstat, readdir, rename, rm, unlink, utimes } from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf, tolerate } from '../../directory/disk.js';
import { syncFile, syncFolder } from '../../directory/plain-disk.js';
import type { Version } from '../../store.js';
import { MAX_VERSIONS } from '../protocol.js';
import { chargeFor, chargeOf } from './charges.js';
import { isCount, makeFolder, readRecord, writeRecord } from './records.js';

const KEPT = 'kept';
const SINCE = 'since.json';
const KEPT_NAME = /^(?:[0-9a-f]{64}|label)\.(\d+)\.(\d+)$/;
const NO_HARD_LINKS = ['EPERM', 'ENOTSUP', 'ENOSYS', 'EMLINK', 'EXDEV'];

async function namesIn(folder: string): Promise<string[]> {
  return (await readdir(folder).catch(tolerate('ENOENT', 'ENOTDIR'))) ?? [];
}

/** Each folder of a space that holds kept files, with their names. */
async function* shelvesOf(space: string): AsyncGenerator<[string, string[]]> {
  for (const name of await namesIn(join(space, KEPT))) {
    const shelf = join(space, KEPT, name);
    yield [shelf, (await namesIn(shelf)).filter((file) => KEPT_NAME.test(file))];
  }
}

export async function measureKept(space: string): Promise<number> {
  let keptBytes = 0;
  for await (const [shelf, names] of shelvesOf(space)) keptBytes += await chargeOf(shelf, names);
  return keptBytes;
}

/** Without hard links, a copy takes its name only once it is whole. */
async function duplicate(path: string, copy: string): Promise<void> {
  try {
    await link(path, copy);
  } catch (error) {
    if (!NO_HARD_LINKS.includes(codeOf(error))) throw error;
    const draft = `${copy}.new`;
    try {
      await copyFile(path, draft, constants.COPYFILE_FICLONE);
      await syncFile(draft);
      await rename(draft, copy);
    } finally {
      await rm(draft, { force: true });
    }
  }
}

/** The caller makes one call at a time for each name. */
export class Kept {
  /** 0 while nothing is kept. */
  forMs = 0;
  private sinceMs: number | null = null;

  constructor(
    private readonly space: string,
    private readonly charge: (sizeBytes: number) => void,
  ) {}

  async keepFor(durationMs: number): Promise<void> {
    const path = join(this.space, KEPT, SINCE);
    if (durationMs === 0) {
      this.forMs = 0;
      if (this.sinceMs !== 0) await rm(path, { force: true });
      this.sinceMs = 0;
    } else if (!this.sinceMs) {
      const recorded = (await readRecord(path))?.sinceMs;
      this.sinceMs = isCount(recorded) ? recorded : Date.now();
      // Keeping must begin even on a disk that has no room for the record.
      this.forMs = durationMs;
      if (!isCount(recorded))
        await makeFolder(join(this.space, KEPT)).then(() => writeRecord(path, { sinceMs: this.sinceMs }));
    }
    this.forMs = durationMs;
  }

  /** Notes when the file was put. */
  async date(name: string, timeMs: number): Promise<void> {
    await utimes(join(this.space, name), new Date(timeMs), new Date(timeMs));
  }

  /** Durable on return, so that the files may then be removed. They must not be changed in place. */
  async keep(names: readonly string[]): Promise<void> {
    const shelves = new Set<string>();
    for (const name of names) {
      const [present, shelf] = [await this.present(name), this.shelfOf(name)];
      if (!present) continue;
      if (!shelves.has(shelf)) await makeFolder(shelf);
      shelves.add(shelf);
      const copy = join(shelf, `${name}.${present.fromMs}.${Date.now()}`);
      if ((await duplicate(present.id, copy).catch(tolerate('EEXIST'))) !== null)
        this.charge(chargeFor(present.sizeBytes));
    }
    for (const shelf of shelves) await syncFolder(shelf);
  }

  /** Oldest first. The id of each is its path. */
  async versions(name: string): Promise<Version[]> {
    const [shelf, present] = [this.shelfOf(name), await this.present(name)];
    const kept = (await namesIn(shelf)).flatMap((file) => {
      const [, from, to] = (file.startsWith(name) && KEPT_NAME.exec(file)) || [];
      return from && Number(from) < Number(to) ? { id: join(shelf, file), fromMs: Number(from), toMs: Number(to) } : [];
    });
    return [...kept.sort((a, b) => a.toMs - b.toMs), ...(present ? [present] : [])].slice(0, MAX_VERSIONS);
  }

  async present(name: string): Promise<(Version & { sizeBytes: number }) | null> {
    const id = join(this.space, name);
    const found = await lstat(id).catch(tolerate('ENOENT'));
    if (!found?.isFile()) return null;
    const fromMs = Math.max(Math.round(found.mtimeMs), this.sinceMs ?? 0);
    return { id, fromMs, toMs: Number.POSITIVE_INFINITY, sizeBytes: found.size };
  }

  /** Removes what has been kept for long enough. */
  async expire(nowMs: number): Promise<void> {
    for await (const [shelf, names] of shelvesOf(this.space)) {
      for (const name of names.filter((one) => Number(KEPT_NAME.exec(one)?.[2]) + this.forMs <= nowMs)) {
        const sizeBytes = await chargeOf(shelf, [name]);
        if ((await unlink(join(shelf, name)).catch(tolerate('ENOENT'))) !== null) this.charge(-sizeBytes);
      }
    }
  }

  private shelfOf(name: string): string {
    return join(this.space, KEPT, name.slice(0, 2));
  }
}
