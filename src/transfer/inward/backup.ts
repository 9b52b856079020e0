/** `backup`, up to its sync. */
import { FsError, ROOT_INO } from '../../../mount/filesystem.js';
import { ScarfsError } from '../../errors.js';
import type { Files } from '../../files/files.js';
import { isDirectory } from '../../files/nodes.js';
import { findPath, namesIn, pathText } from '../../files/paths.js';
import { keepsAny, planPruning, type RetentionPolicy } from '../../files/retention.js';
import type { Snapshots } from '../../files/snapshots.js';
import type { Job } from '../../job.js';
import type { Inode } from '../../keylist/inodes.js';
import type { BackupReport } from '../../reports.js';
import { codeOf, joinPath, MAX_LISTED, reasonOf, Tally, writeTree } from '../items.js';
import type { LocalItem } from '../local-source.js';
import { LocalSource } from '../local-source.js';
import { System, WITHOUT_ADDON } from '../system.js';
import { Copier } from './copier.js';
import { Handiwork } from './handiwork.js';
import { Changes, type Folder, Mirror } from './mirror.js';
import { readAhead } from './read-ahead.js';
import { CopyRecord } from './records.js';
import { type Exclusions, SourceSelection } from './selection.js';
import type { Foresight } from './sieve.js';
import { Sieve } from './sieve.js';
import { type BackupSource, plainPath, requireOwnPlaces, requirePresent } from './sources.js';
import { pathsToAvoid, type Surroundings } from './surroundings.js';

export interface BackupRequest extends Exclusions {
  readonly sources: readonly BackupSource[];
  /** The folder of the volume that holds the copies. */
  readonly to?: Buffer;
  readonly allowEmpty?: boolean;
  readonly dryRun?: boolean;
  /** Lists the paths that change, as a dry run does anyway. */
  readonly lists?: boolean;
  /** Of the snapshot. By default they come from the clock. */
  readonly name?: string;
  readonly createdMs?: number;
  readonly keep?: RetentionPolicy;
  /** Left out if it lies below a source. */
  readonly mountPoint?: string;
}

const BY_HAND = 'was changed on the drive, or by a backup that was killed';

/** One run. */
export class Backup {
  private readonly tally: Tally;
  private readonly copier: Copier;
  private readonly changes: Changes;
  private readonly handiwork: Handiwork;
  private readonly system = System.load();
  private readonly folderPath: Buffer;
  private readonly dryRun: boolean;
  private readonly leftOut = new Set<string>();
  private avoided: Buffer[] = [];
  private rescued: string | null = null;
  private readonly beganMs: number;
  private readonly lastBackupMs: number;

  constructor(
    private readonly files: Files,
    private readonly snapshots: Snapshots,
    private readonly surroundings: Surroundings,
    private readonly request: BackupRequest,
    job: Job,
  ) {
    this.dryRun = request.dryRun === true;
    this.beganMs = Math.floor(files.world.nowMs());
    this.lastBackupMs = files.nodes.keyList.settings.get('lastBackupMs') ?? 0;
    this.folderPath = plainPath(request.to ?? Buffer.alloc(0));
    const lastBytes = request.sources.reduce((sum, source) => sum + this.recordOf(source).sizeBytes, 0);
    this.tally = new Tally('Backing up', job, lastBytes);
    this.copier = new Copier(files, this.tally, surroundings.damaged);
    this.handiwork = new Handiwork(files);
    this.changes = new Changes(this.dryRun || request.lists === true);
  }

  async run(): Promise<Omit<BackupReport, 'sync'>> {
    const { files, snapshots, request, tally, dryRun } = this;
    const { sources, createdMs } = request;
    await this.check();
    if (!this.system) tally.warn(WITHOUT_ADDON, this.folderPath);
    const records = dryRun ? [] : sources.map((source) => this.recordOf(source));
    for (const record of records) record.markUnfinished();
    const { context } = files.storage;
    const sharedBefore = context.sharedBytes;
    const mirrorAll = async (): Promise<void> => {
      const sizes = new Map<BackupSource, number>();
      for (const source of sources) sizes.set(source, await this.mirror(source).catch(this.failer(source, records)));
      for (const [source, sizeBytes] of sizes) {
        if (await this.handiwork.isBelow(findPath(files, this.copyPathOf(source)))) await this.rescue(source, BY_HAND);
        this.settle(source, sizeBytes);
      }
    };
    await (dryRun ? mirrorAll() : this.handiwork.watch(this.copier, mirrorAll));
    const nowMs = files.world.nowMs();
    const name = request.name ?? snapshots.freeName(createdMs ?? nowMs);
    if (!dryRun) await snapshots.create(name, createdMs);
    for (const record of records) record.markFinished();
    if (!dryRun && !tally.hasFailures) files.nodes.keyList.settings.set('lastBackupMs', nowMs);
    const pruned = await this.prune(dryRun ? [{ name, createdMs: createdMs ?? nowMs }] : []);
    const { failed, warnings, bytes } = tally.finish();
    return {
      ...this.changes.counts,
      bytesRead: this.copier.bytesRead,
      bytesAdded: Math.max(0, this.copier.bytesAdded - (dryRun ? 0 : context.sharedBytes - sharedBefore)),
      totalBytes: bytes + (dryRun ? this.copier.bytesAdded : 0),
      copies: sources.map((source) => ({ source: pathText(source.path), path: pathText(this.copyPathOf(source)) })),
      snapshot: dryRun ? null : name,
      pruned,
      dryRun,
      paths: this.changes.paths,
      leftOut: [...this.leftOut].sort(),
      failed,
      warnings,
    };
  }

  /** For a run that has not reached the pool. */
  discount(): void {
    const { settings, database } = this.files.nodes.keyList;
    if (!database.failure) settings.set('lastBackupMs', this.lastBackupMs);
  }

  private async check(): Promise<void> {
    const { sources, name, mountPoint, allowEmpty = false, keep } = this.request;
    if (keep && !keepsAny(keep))
      throw new ScarfsError('usage', 'That would keep no snapshot. Give a rule such as --keep-daily 7.');
    requireOwnPlaces(sources, this.folderPath);
    if (name !== undefined) this.snapshots.requireFreeName(name);
    const paths = sources.map(({ path }) => path);
    this.avoided = await pathsToAvoid(this.surroundings, paths, mountPoint);
    for (const source of sources)
      await requirePresent(this.files, source, this.copyPathOf(source), allowEmpty, (tally) =>
        this.readerOf(source, tally),
      );
  }

  private failer(source: BackupSource, records: readonly CopyRecord[]): (error: unknown) => never {
    const { nodes, world } = this.files;
    return (error) => {
      for (const record of nodes.keyList.database.failure ? [] : records)
        record.markUnfinished([this.beganMs, world.nowMs()]);
      if (typeof codeOf(error) !== 'string') throw error;
      const what = `${pathText(source.path)} as ${pathText(this.copyPathOf(source))}`;
      throw new ScarfsError('failed', `Cannot back up ${what}: ${reasonOf(error)}. No snapshot was made.`);
    };
  }

  /** Returns the size of the copy. */
  private async mirror(source: BackupSource): Promise<number> {
    const { files, copier, changes, handiwork, tally, dryRun } = this;
    const copy = findPath(files, this.copyPathOf(source));
    // What is there was not put there from this source, and may be somebody's only copy.
    const record = this.recordOf(source);
    const isStrange = copy !== null && !record.isOfSource;
    let isRescued = false;
    if (!copy) this.settle(source, 0);
    const top = this.folder();
    const isByHand = ({ ctime }: Inode): boolean => !isRescued && record.isByHand(ctime, this.beganMs);
    const onEnter = (folder: Inode): void => void (isByHand(folder) && handiwork.add(folder));
    const beforeLoss = (found: Inode, folder: number): Promise<void> | undefined => {
      const why = isStrange && !isRescued ? `was no backup of ${pathText(source.path)}` : BY_HAND;
      if (why === BY_HAND && !isByHand(found) && !handiwork.covers(found, folder, top.ino as number)) return;
      isRescued = true;
      return this.rescue(source, why);
    };
    const [reader, bytesBefore] = [this.readerOf(source, tally), tally.bytes];
    const sink = new Mirror({ copier, changes, tally, source: reader, dryRun, beforeLoss, onEnter }, top, source.name);
    const sieve = new Sieve(copier, copy && isDirectory(copy) ? copy.ino : null);
    const foresee = (item: LocalItem): Foresight => {
      const foreseen = sieve.foresee(item);
      if (foreseen === 'unchanged') changes.counts.unchanged++;
      return dryRun && foreseen === 'read' ? 'unread' : foreseen;
    };
    await writeTree(readAhead(reader.readRuns(source.path), this.system, foresee), sink, source.path, tally);
    this.settle(source, tally.bytes - bytesBefore);
    return tally.bytes - bytesBefore;
  }

  private async rescue(source: BackupSource, why: string): Promise<void> {
    const strange = `${pathText(this.copyPathOf(source))} in the volume ${why}`;
    const isOutdated = this.handiwork.clear();
    if (this.dryRun) return this.tally.note(`${strange}. What it holds would first be kept in a snapshot.`);
    if (this.rescued === null || isOutdated) {
      const name = this.snapshots.freeName(this.files.world.nowMs(), 'before-backup-');
      await this.snapshots.create(name, undefined, 'keptSnapshots').catch((error: unknown) => {
        // It must end the backup, and not just leave one file out.
        throw error instanceof FsError ? new ScarfsError('failed', `${reasonOf(error)}.`) : error;
      });
      this.rescued = name;
    }
    this.settle(source, 0);
    this.tally.note(`${strange}. What it held is in the snapshot ${this.rescued}, which is kept until you delete it.`);
  }

  /** Those that a mount makes are its own to prune. */
  private async prune(planned: { name: string; createdMs: number }[]): Promise<string[]> {
    const { keep } = this.request;
    if (!keep) return [];
    const ours = [...this.snapshots.list().filter(({ automatic }) => !automatic), ...planned];
    const newest = ours.at(-1);
    const plan = planPruning(ours, keep, this.files.world.nowMs());
    const names = plan
      .filter(({ keptBy, name }) => keptBy.length === 0 && name !== newest?.name)
      .map(({ name }) => name);
    if (!this.dryRun && names.length > 0) await this.snapshots.delete(names);
    return names;
  }

  private folder(): Folder {
    const path = this.folderPath;
    if (this.dryRun) return { ino: findPath(this.files, path)?.ino ?? null, path };
    return { ino: namesIn(path).reduce((parent, name) => this.copier.folderIn(parent, name), ROOT_INO), path };
  }

  private readerOf(source: BackupSource, tally: Tally): LocalSource {
    const onLeftOut = (path: Buffer): void => void (this.leftOut.size < MAX_LISTED && this.leftOut.add(pathText(path)));
    return new LocalSource(this.system, this.avoided, tally, new SourceSelection(source, this.request, onLeftOut));
  }

  private copyPathOf({ name }: BackupSource): Buffer {
    return joinPath(this.folderPath, name);
  }

  private recordOf(source: BackupSource): CopyRecord {
    return new CopyRecord(this.files.nodes.keyList.settings, this.copyPathOf(source), source.path);
  }

  private settle(source: BackupSource, sizeBytes: number): void {
    if (!this.dryRun) this.recordOf(source).settle(sizeBytes, this.files.world.nowMs());
  }
}
