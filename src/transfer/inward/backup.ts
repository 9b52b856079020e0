import { ScarfsError } from '../../errors.js';
import type { Files } from '../../files/files.js';
import { findPath, pathText } from '../../files/paths.js';
import { keepsAny, planPruning, type RetentionPolicy } from '../../files/retention.js';
import type { Snapshots } from '../../files/snapshots.js';
import type { Job } from '../../job.js';
import type { BackupReport, SyncReport } from '../../reports.js';
import { codeOf, joinPath, MAX_LISTED, Tally } from '../items.js';
import { LocalSource } from '../local-source.js';
import { System, WITHOUT_ADDON } from '../system.js';
import type { Copier } from './copier.js';
import { Changes } from './mirror.js';
import { Pass, type Run } from './pass.js';
import { CopyRecord } from './records.js';
import { type Exclusions, SourceSelection } from './selection.js';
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

const MAX_PASSES = 3;
const MAKE_ROOM =
  'The next backup first drops what you have excluded or removed from its source. Old snapshots hold room until they are deleted.';

/** One run of `backup`. */
export class Backup implements Run {
  readonly tally: Tally;
  readonly system = System.load();
  readonly folderPath: Buffer;
  readonly dryRun: boolean;
  readonly removesFirst: boolean;
  private readonly changes: Changes;
  private readonly leftOut = new Set<string>();
  private avoided: Buffer[] = [];
  private readonly beganMs: number;

  constructor(
    private readonly files: Files,
    readonly snapshots: Snapshots,
    private readonly surroundings: Surroundings,
    private readonly request: BackupRequest,
    private readonly job: Job,
  ) {
    this.dryRun = request.dryRun === true;
    this.removesFirst = !this.dryRun && files.nodes.keyList.state.get('backupLackedRoom') === true;
    this.beganMs = Math.floor(files.world.nowMs());
    this.folderPath = plainPath(request.to ?? Buffer.alloc(0));
    const lastBytes = request.sources.reduce((sum, source) => sum + this.recordOf(source).sizeBytes, 0);
    this.tally = new Tally('Backing up', job, lastBytes);
    this.changes = new Changes(this.dryRun || request.lists === true);
  }

  async run(syncNow: () => Promise<SyncReport>): Promise<BackupReport> {
    const { files, snapshots, request, tally, dryRun } = this;
    const { sources, createdMs } = request;
    await this.check();
    if (!this.system) tally.warn(WITHOUT_ADDON, this.folderPath);
    const records = dryRun ? [] : sources.map((source) => this.recordOf(source));
    for (const record of records) record.markUnfinished();
    const { context } = files.storage;
    const { database, state } = files.nodes.keyList;
    const sharedBefore = context.sharedBytes;
    const copiers = await this.mirrorAll().catch((error: unknown) => {
      if (database.failure) throw error;
      for (const record of records) record.markUnfinished([this.beganMs, files.world.nowMs()]);
      if (!(error instanceof ScarfsError) || codeOf(error.cause) !== 'ENOSPC') throw error;
      state.set('backupLackedRoom', true);
      throw new ScarfsError(error.kind, `${error.message} ${MAKE_ROOM}`, { cause: error });
    });
    if (this.removesFirst) state.remove('backupLackedRoom');
    const sumOf = (field: 'bytesRead' | 'bytesAdded'): number => copiers.reduce((sum, one) => sum + one[field], 0);
    const nowMs = files.world.nowMs();
    const name = request.name ?? snapshots.freeName(createdMs ?? nowMs);
    if (!dryRun) {
      const previous = snapshots.list().findLast(({ automatic }) => !automatic);
      await snapshots.create(name, createdMs);
      await this.keepIfMoved(previous?.name);
    }
    for (const record of records) record.markFinished();
    const bytesShared = dryRun ? 0 : context.sharedBytes - sharedBefore;
    let sync = dryRun ? null : await this.conclude(nowMs, syncNow);
    const pruned = await this.planPrune(dryRun ? [{ name, createdMs: createdMs ?? nowMs }] : [], sync);
    if (!dryRun && pruned.length > 0) sync = await snapshots.delete(pruned).then(syncNow);
    const { failed, warnings, bytes } = tally.finish();
    return {
      ...this.changes.counts,
      bytesRead: sumOf('bytesRead'),
      bytesAdded: Math.max(0, sumOf('bytesAdded') - bytesShared),
      totalBytes: bytes + (dryRun ? sumOf('bytesAdded') : 0),
      copies: sources.map((source) => ({ source: pathText(source.path), path: pathText(this.copyPathOf(source)) })),
      snapshot: dryRun ? null : name,
      pruned,
      dryRun,
      paths: this.changes.paths,
      leftOut: [...this.leftOut].sort(),
      failed,
      warnings,
      sync,
    };
  }

  /** The time goes to the pool with the snapshot, and is taken back if that does not get there. */
  private async conclude(nowMs: number, syncNow: () => Promise<SyncReport>): Promise<SyncReport> {
    const { settings, database } = this.files.nodes.keyList;
    const beforeMs = settings.get('lastBackupMs') ?? 0;
    if (!this.tally.hasFailures) settings.set('lastBackupMs', nowMs);
    let sync: SyncReport | undefined;
    try {
      sync = await syncNow();
      return sync;
    } finally {
      if ((!sync || sync.outcome === 'waiting') && !database.failure) settings.set('lastBackupMs', beforeMs);
    }
  }

  /** A disk may drop off while other sources are read. */
  requireStillPresent(source: BackupSource): Promise<void> {
    return this.requirePresent(source, 'No snapshot was made.');
  }

  /** Later passes put right what was changed on the drive during an earlier one. The first has the counts. */
  private async mirrorAll(): Promise<Copier[]> {
    const copiers: Copier[] = [];
    for (let { sources } = this.request; sources[0]; ) {
      if (copiers.length === MAX_PASSES) {
        const copy = pathText(this.copyPathOf(sources[0]));
        throw new ScarfsError(
          'failed',
          `${copy} keeps being changed on the drive, so it cannot be made equal to its source. No snapshot was made, but those changes are kept in "before-backup" ones. Run the backup again when they have stopped.`,
        );
      }
      const isFirst = copiers.length === 0;
      const [tally, changes] = isFirst
        ? [this.tally, this.changes]
        : [new Tally('Backing up again', this.job), new Changes(false)];
      const pass = new Pass(this.files, this, tally, changes, isFirst ? this.surroundings.damaged : new Set());
      copiers.push(pass.copier);
      sources = await pass.over(sources);
      for (const { path, reason } of isFirst || this.tally.hasFailures ? [] : tally.finish().failed)
        this.tally.note(`${path} could not be read again, and may differ from its copy: ${reason}.`);
    }
    return copiers;
  }

  private async check(): Promise<void> {
    const { sources, name, mountPoint, keep } = this.request;
    if (keep && !keepsAny(keep))
      throw new ScarfsError('usage', 'That would keep no snapshot. Give a rule such as --keep-daily 7.');
    requireOwnPlaces(sources, this.folderPath);
    if (name !== undefined) this.snapshots.requireFreeName(name);
    const paths = sources.map(({ path }) => path);
    this.avoided = await pathsToAvoid(this.surroundings, paths, mountPoint);
    for (const source of sources) await this.requirePresent(source, 'Nothing was changed.');
  }

  private requirePresent(source: BackupSource, outcome: string): Promise<void> {
    const { allowEmpty = false } = this.request;
    const readerFor = (tally: Tally): LocalSource => this.readerOf(source, tally);
    return requirePresent(this.files, source, this.copyPathOf(source), { allowEmpty, outcome }, readerFor);
  }

  /** What cannot be read and has no copy may have been moved there, and be among the files that were removed. */
  private async keepIfMoved(previous: string | undefined): Promise<void> {
    const { failed } = this.tally.finish();
    const haveGrown = this.request.sources.map((source) => {
      const [top, copy] = [pathText(source.path), pathText(this.copyPathOf(source))];
      const below = failed.flatMap(({ path }) =>
        path.startsWith(top.replace(/\/?$/, '/')) ? path.slice(top.length) : [],
      );
      return this.recordOf(source).noteGaps(below.filter((rest) => !findPath(this.files, `${copy}/${rest}`)).length);
    });
    if (!previous || !haveGrown.includes(true) || this.changes.counts.removed === 0) return;
    await this.snapshots.keep([previous], true);
    this.tally.note(
      `What could not be read may be among the removed files, under a new name. So the snapshot ${previous} is kept until you delete it.`,
    );
  }

  /** Those that a mount makes are its own to prune. */
  private async planPrune(planned: { name: string; createdMs: number }[], sync: SyncReport | null): Promise<string[]> {
    const { keep } = this.request;
    if (!keep) return [];
    const ours = [...this.snapshots.list().filter(({ automatic }) => !automatic), ...planned];
    const newest = ours.at(-1);
    const plan = planPruning(ours, keep, this.files.world.nowMs());
    const names = plan
      .filter(({ keptBy, name }) => keptBy.length === 0 && name !== newest?.name)
      .map(({ name }) => name);
    const doubt = names.length > 0 && (await this.whyNotPrune(sync));
    if (doubt) this.tally.note(`Nothing was pruned, since ${doubt}, or run \`scarfs snapshot prune\`.`);
    return doubt ? [] : names;
  }

  /** A snapshot that is not whole must not push out one that is. */
  private async whyNotPrune(sync: SyncReport | null): Promise<string | null> {
    if (sync?.outcome === 'waiting')
      return 'the new snapshot is not in the stores yet. Back up again when they take it';
    if (sync?.lost.some((path) => !path.startsWith('.snapshots/')))
      return 'older snapshots may have the only copy of what is lost. Back up again once that is deleted or replaced';
    if (sync && !(await this.surroundings.isReadable()))
      return 'older snapshots may have the only copy of files that are out of reach. Back up again when their stores answer';
    return this.tally.hasFailures
      ? 'older snapshots may have the only copy of what could not be read. Make that readable or exclude it'
      : null;
  }

  readerOf(source: BackupSource, tally: Tally): LocalSource {
    const onLeftOut = (path: Buffer): void => void (this.leftOut.size < MAX_LISTED && this.leftOut.add(pathText(path)));
    return new LocalSource(this.system, this.avoided, tally, new SourceSelection(source, this.request, onLeftOut));
  }

  copyPathOf({ name }: BackupSource): Buffer {
    return joinPath(this.folderPath, name);
  }

  recordOf(source: BackupSource): CopyRecord {
    return new CopyRecord(this.files.nodes.keyList.settings, this.copyPathOf(source), source.path);
  }
}
