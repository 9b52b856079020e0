import { FsError, ROOT_INO } from '../../../mount/filesystem.js';
import { ScarfsError } from '../../errors.js';
import type { Files } from '../../files/files.js';
import { isDirectory } from '../../files/nodes.js';
import { findPath, namesIn, pathText } from '../../files/paths.js';
import type { Snapshots } from '../../files/snapshots.js';
import type { Inode } from '../../keylist/inodes.js';
import { codeOf, reasonOf, Tally, writeTree } from '../items.js';
import type { LocalItem, LocalSource } from '../local-source.js';
import type { System } from '../system.js';
import { Copier } from './copier.js';
import { Handiwork } from './handiwork.js';
import { type Changes, type Folder, Mirror } from './mirror.js';
import { readAhead } from './read-ahead.js';
import type { CopyRecord } from './records.js';
import type { Foresight } from './sieve.js';
import { Sieve } from './sieve.js';
import type { BackupSource } from './sources.js';

const BY_HAND = 'was changed on the drive, by a backup of another source or by one that was killed';

/** What the passes of one backup share. */
export interface Run {
  readonly snapshots: Snapshots;
  readonly system: System | null;
  readonly tally: Tally;
  readonly folderPath: Buffer;
  readonly dryRun: boolean;
  /** Whether room must be made before anything is stored. */
  readonly removesFirst: boolean;
  copyPathOf(source: BackupSource): Buffer;
  recordOf(source: BackupSource): CopyRecord;
  readerOf(source: BackupSource, tally: Tally): LocalSource;
  /** Throws for a source that is missing or empty. */
  requireStillPresent(source: BackupSource): Promise<void>;
}

/** Makes the copies equal to their sources, and first keeps in a snapshot whatever else they hold. */
export class Pass {
  readonly copier: Copier;
  private readonly handiwork: Handiwork;
  private readonly beganMs: number;
  private rescued: string | null = null;

  constructor(
    private readonly files: Files,
    private readonly run: Run,
    private readonly tally: Tally,
    private readonly changes: Changes,
    damaged: ReadonlySet<number>,
  ) {
    this.beganMs = Math.floor(files.world.nowMs());
    this.copier = new Copier(files, tally, damaged);
    this.handiwork = new Handiwork(files);
  }

  /** Returns the sources whose copies were changed on the drive meanwhile. */
  async over(sources: readonly BackupSource[]): Promise<BackupSource[]> {
    const [sizes, disturbed] = [new Map<BackupSource, number>(), [] as BackupSource[]];
    const mirrorAll = async (): Promise<void> => {
      for (const source of this.run.removesFirst ? sources : []) {
        await this.run.requireStillPresent(source);
        await this.removeGone(source).catch((error: unknown) => this.fail(source, error));
      }
      for (const source of sources) {
        await this.run.requireStillPresent(source);
        sizes.set(source, await this.mirror(source).catch((error: unknown) => this.fail(source, error)));
      }
      for (const [source, sizeBytes] of sizes) {
        if (await this.handiwork.isBelow(findPath(this.files, this.run.copyPathOf(source)))) disturbed.push(source);
        if (disturbed.includes(source) && this.handiwork.hasNews) await this.rescue(source, BY_HAND);
        this.settle(source, sizeBytes);
      }
    };
    await (this.run.dryRun ? mirrorAll() : this.handiwork.watch(this.copier, mirrorAll));
    return disturbed;
  }

  private fail(source: BackupSource, error: unknown): never {
    if (typeof codeOf(error) !== 'string') throw error;
    const what = `${pathText(source.path)} as ${pathText(this.run.copyPathOf(source))}`;
    throw new ScarfsError('failed', `Cannot back up ${what}: ${reasonOf(error)}. No snapshot was made.`, {
      cause: error,
    });
  }

  /** What cannot be read is met again, and reported, by the walk that stores. */
  private async removeGone(source: BackupSource): Promise<void> {
    const copy = findPath(this.files, this.run.copyPathOf(source));
    if (!copy) return;
    const tally = new Tally('Making room', {});
    const reader = this.run.readerOf(source, tally);
    const items = readAhead(reader.readRuns(source.path), this.run.system, () => 'unread');
    await writeTree(items, this.sinkFor(source, copy, reader, tally, true), source.path, tally);
  }

  private sinkFor(
    source: BackupSource,
    copy: Inode | null,
    reader: LocalSource,
    tally: Tally,
    removesOnly: boolean,
  ): Mirror {
    const { copier, changes, handiwork } = this;
    // What is there was not put there from this source, and may be somebody's only copy.
    const record = this.run.recordOf(source);
    const isStrange = copy !== null && !record.isOfSource;
    let isRescued = false;
    const top = this.folder();
    const isByHand = ({ ctime }: Inode): boolean => !isRescued && record.isByHand(ctime, this.beganMs);
    const onEnter = (folder: Inode): void => void (isByHand(folder) && handiwork.add(folder));
    const beforeLoss = (found: Inode, folder: number): Promise<void> | undefined => {
      const isForeign = isStrange && !isRescued;
      if (!isForeign && !isByHand(found) && !handiwork.covers(found, folder, top.ino as number)) return;
      isRescued = true;
      return this.rescue(source, isForeign ? `was no backup of ${pathText(source.path)}` : BY_HAND);
    };
    const { dryRun } = this.run;
    return new Mirror(
      { copier, changes, tally, source: reader, dryRun, removesOnly, beforeLoss, onEnter },
      top,
      source.name,
    );
  }

  /** Returns the size of the copy. */
  private async mirror(source: BackupSource): Promise<number> {
    const { files, copier, changes, tally } = this;
    const { dryRun } = this.run;
    const copy = findPath(files, this.run.copyPathOf(source));
    if (!copy) this.settle(source, 0);
    const [reader, bytesBefore] = [this.run.readerOf(source, tally), tally.bytes];
    const sink = this.sinkFor(source, copy, reader, tally, false);
    const sieve = new Sieve(copier, copy && isDirectory(copy) ? copy.ino : null);
    const foresee = (item: LocalItem): Foresight => {
      const foreseen = sieve.foresee(item);
      if (foreseen === 'unchanged') changes.counts.unchanged++;
      return dryRun && foreseen === 'read' ? 'unread' : foreseen;
    };
    await writeTree(readAhead(reader.readRuns(source.path), this.run.system, foresee), sink, source.path, tally);
    this.settle(source, tally.bytes - bytesBefore);
    return tally.bytes - bytesBefore;
  }

  private async rescue(source: BackupSource, why: string): Promise<void> {
    const strange = `${pathText(this.run.copyPathOf(source))} in the volume ${why}`;
    const isOutdated = this.handiwork.clear();
    if (this.run.dryRun) return this.tally.note(`${strange}. What it holds would first be kept in a snapshot.`);
    if (this.rescued === null || isOutdated) {
      const name = this.run.snapshots.freeName(this.files.world.nowMs(), 'before-backup-');
      await this.run.snapshots.create(name, undefined, 'keptSnapshots').catch((error: unknown) => {
        // It must end the backup, and not just leave one file out.
        throw error instanceof FsError ? new ScarfsError('failed', `${reasonOf(error)}.`) : error;
      });
      this.rescued = name;
    }
    this.settle(source, 0);
    this.run.tally.note(
      `${strange}. What it held is in the snapshot ${this.rescued}, which is kept until you delete it.`,
    );
  }

  private folder(): Folder {
    const path = this.run.folderPath;
    if (this.run.dryRun) return { ino: findPath(this.files, path)?.ino ?? null, path };
    return { ino: namesIn(path).reduce((parent, name) => this.copier.folderIn(parent, name), ROOT_INO), path };
  }

  private settle(source: BackupSource, sizeBytes: number): void {
    if (!this.run.dryRun) this.run.recordOf(source).settle(sizeBytes, this.files.world.nowMs());
  }
}
