import { ScarfsError } from '../errors.js';
import type { KeyList } from '../keylist/keylist.js';
import { HIDDEN, type SnapshotRow } from '../keylist/versions.js';
import type { SnapshotInfo } from '../reports.js';
import type { Files } from './files.js';
import { MAX_EPOCH, SNAPSHOTS_INO } from './nodes.js';
import { LATEST, latestSnapshot, listSnapshots, looksGiven, nameForTime } from './snapshot-list.js';
import type { JudgedSnapshot } from './snapshot-order.js';
import { isValidName } from './tree.js';

/** The setting that lists the snapshots of one kind. */
type Mark = 'keptSnapshots' | 'automaticSnapshots';

const ROWS_BETWEEN_PAUSES = 1000;

export class Snapshots {
  private readonly keyList: KeyList;

  constructor(private readonly files: Files) {
    this.keyList = files.nodes.keyList;
    // Those that a crash left behind.
    for (const { name, epoch } of files.storage.context.role === 'writer' ? this.keyList.epochs.snapshots : [])
      if (name === HIDDEN) this.keyList.epochs.forget(epoch);
  }

  /** In the order of making. */
  list(): JudgedSnapshot[] {
    return listSnapshots(this.keyList, this.files.world.nowMs());
  }

  /** `latest` is the newest, unless one has that name. */
  find(name: string): SnapshotRow {
    const isAlias = name === LATEST && !this.isTaken(name);
    return (isAlias ? latestSnapshot(this.keyList, this.files.world.nowMs()) : undefined) ?? this.findExactly(name);
  }

  /** The date and time, with a number after it if that is taken. */
  freeName(timeMs: number, prefix = ''): string {
    const stem = prefix + nameForTime(timeMs);
    let name = stem;
    for (let number = 2; this.isTaken(name); number++) name = `${stem}-${number}`;
    return name;
  }

  requireFreeName(name: string): void {
    const bytes = Buffer.from(name);
    if (!isValidName(bytes) || bytes.length > 255) {
      throw new ScarfsError('usage', 'A snapshot is named like a file: 1 to 255 bytes, no slash, and not `.` or `..`.');
    }
    if (this.isTaken(name)) {
      throw new ScarfsError('failed', `There is a snapshot named ${name} already. Delete it, or choose another name.`);
    }
  }

  async create(name: string, givenMs?: number, mark?: Mark): Promise<SnapshotInfo> {
    const createdMs = givenMs ?? this.files.storage.context.world.nowMs();
    const { storage } = this.files;
    const { epochs } = this.keyList;
    storage.context.requireWriter();
    this.requireFreeName(name);
    const epoch = epochs.current;
    if (epoch > MAX_EPOCH) throw new ScarfsError('failed', `A volume can make ${MAX_EPOCH} snapshots in its life.`);
    storage.durability.flush();
    epochs.freeze(name, Math.floor(createdMs));
    if (mark) this.mark(mark, [epoch], true);
    if (looksGiven(createdMs) !== (givenMs !== undefined)) this.noteException(Math.floor(createdMs));
    this.announce(name);
    await storage.fsync();
    return { name, createdMs };
  }

  /** Protects them from pruning, or ends that. Returns their own names. */
  async keep(names: readonly string[], isKept: boolean): Promise<string[]> {
    this.files.storage.context.requireWriter();
    const rows = [...new Set(names.map((name) => this.findExactly(this.find(name).name)))];
    this.mark(
      'keptSnapshots',
      rows.map(({ epoch }) => epoch),
      isKept,
    );
    await this.files.storage.fsync();
    return rows.map(({ name }) => name);
  }

  /** Lets `work` see the tree as it is now, in the epoch that it is given, whatever changes meanwhile. */
  async whileFrozen<Result>(work: (epoch: number) => Promise<Result>): Promise<Result> {
    const { durability, context } = this.files.storage;
    const { epochs } = this.keyList;
    const epoch = epochs.current;
    if (epoch > MAX_EPOCH)
      throw new ScarfsError('failed', `A volume can make ${MAX_EPOCH} snapshots and shares in its life.`);
    durability.flush();
    epochs.freeze(HIDDEN, context.world.nowMs());
    try {
      return await work(epoch);
    } finally {
      epochs.forget(epoch);
      await this.prune();
    }
  }

  async delete(names: readonly string[]): Promise<void> {
    this.files.storage.context.requireWriter();
    for (const { epoch, name } of names.map((one) => this.findExactly(one))) {
      this.keyList.epochs.forget(epoch);
      this.announce(name);
    }
    await this.prune();
    await this.files.storage.fsync();
  }

  /** Removes the rows that no snapshot sees any more. */
  async prune(): Promise<void> {
    const { inodes, entries, extents } = this.keyList;
    const { context, durability } = this.files.storage;
    let count = 0;
    for (const { versions } of [extents, entries, inodes]) {
      for (const row of versions.prune()) {
        if ('stripe' in row) extents.touched.add(row.stripe);
        durability.relieveHome(false);
        if (++count % ROWS_BETWEEN_PAUSES === 0) await context.world.pause();
      }
    }
  }

  /** One step, so that a crash leaves the tree either as it was or as it is in the snapshot. */
  async restore(name: string): Promise<void> {
    const { files, keyList } = this;
    const { storage, watcher } = files;
    const { inodes, entries, extents, counters } = keyList;
    storage.context.requireWriter();
    const { epoch } = this.find(name);
    files.writing.forgetAll();
    storage.durability.flush();
    for (const { ino } of inodes.versions.newerThan(epoch)) {
      if (files.isOpen(ino))
        throw new ScarfsError('busy', 'A file that the restore would change is open. Close it, and try again.');
    }
    const counts = [extents, entries, inodes].map(({ versions }) => versions.countDifferent(epoch));
    storage.homeRoom.requireForRows(counts.reduce((sum, count) => sum + count));
    extents.versions.revert(epoch, ({ stripe }) => extents.touched.add(stripe));
    entries.versions.revert(epoch, (entry) => watcher?.entryChanged(entry.parent, entry.name));
    inodes.versions.revert(epoch, ({ ino }) => watcher?.inodeChanged(ino));
    files.nodes.dropCaches();
    counters.files = inodes.countLive() - 1;
    files.purgeOrphans();
    await storage.fsync();
  }

  private noteException(createdMs: number): void {
    const { state, epochs } = this.keyList;
    const present = new Set(epochs.snapshots.map((snapshot) => snapshot.createdMs));
    state.set('timeExceptions', [...(state.get('timeExceptions') ?? []).filter((one) => present.has(one)), createdMs]);
  }

  private mark(mark: Mark, epochs: readonly number[], isSet: boolean): void {
    const before = new Set(this.keyList.settings.get(mark));
    const present = this.keyList.epochs.named.map(({ epoch }) => epoch);
    this.keyList.settings.set(
      mark,
      present.filter((epoch) => (epochs.includes(epoch) ? isSet : before.has(epoch))),
    );
  }

  private isTaken(name: string): boolean {
    return this.keyList.epochs.snapshots.some((one) => one.name === name);
  }

  private findExactly(name: string): SnapshotRow {
    const snapshot = this.keyList.epochs.named.find((one) => one.name === name);
    if (snapshot) return snapshot;
    const latest = name === LATEST && latestSnapshot(this.keyList, this.files.world.nowMs());
    if (latest) throw new ScarfsError('failed', `Give the snapshot's own name. Just now, latest is ${latest.name}.`);
    throw new ScarfsError('failed', `There is no snapshot named ${name}. See \`scarfs snapshot list\`.`);
  }

  private announce(name: string): void {
    for (const changed of [name, LATEST]) this.files.watcher?.entryChanged(SNAPSHOTS_INO, Buffer.from(changed));
    this.files.watcher?.inodeChanged(SNAPSHOTS_INO);
  }
}
