import { ROOT_INO } from '../../../mount/filesystem.js';
import { ScarfsError } from '../../errors.js';
import type { Job } from '../../job.js';
import { LIVE } from '../../keylist/versions.js';
import type { FoundPath, PathEntry, PathVersion, SnapshotDiff, SnapshotSizes } from '../../reports.js';
import type { Files } from '../files.js';
import { isDirectory, SNAPSHOTS_NAME } from '../nodes.js';
import { namesIn, type VolumePath } from '../paths.js';
import { rowsOldestFirst } from '../snapshot-list.js';
import type { JudgedSnapshot } from '../snapshot-order.js';
import type { Snapshots } from '../snapshots.js';
import { settle } from './breaks.js';
import { Comparison, diffEpochs, type Seen, seenIn } from './comparison.js';
import { copiesOf, pathOrCopy } from './copies.js';
import { findPaths, LIVE_STATE, type TreeState } from './finding.js';
import { factsOf, listPath, textOfNames } from './listing.js';
import { measureSnapshots } from './snapshot-sizes.js';

export interface FindRequest {
  readonly pattern: VolumePath;
  readonly ignoresCase?: boolean;
  /** Only the live tree, or only one snapshot. By default all are searched. */
  readonly live?: boolean;
  readonly snapshot?: string;
}

/** Looks at names and attributes, in the live tree and in snapshots. It reads the key-list alone, so nothing moves. */
export class Browser {
  constructor(
    private readonly files: Files,
    private readonly snapshots: Snapshots,
  ) {}

  list(path: VolumePath, recursive: boolean, job: Job = {}): AsyncIterable<PathEntry> {
    return listPath(this.files, pathOrCopy(this.files, path), recursive, job);
  }

  find(request: FindRequest, job: Job = {}): AsyncIterable<FoundPath> {
    const { live, snapshot } = request;
    const states = snapshot !== undefined ? [this.snapshots.find(snapshot)] : live ? [LIVE_STATE] : this.states();
    return findPaths(this.files, request, states, job);
  }

  /** Oldest first. A path in a snapshot stands for the same path in all. */
  async versions(
    path: VolumePath,
    job: Job = {},
  ): Promise<{ path: string; versions: PathVersion[]; snapshots: string[] }> {
    const given = namesIn(path);
    const own = given[0]?.equals(SNAPSHOTS_NAME) ? given.slice(2) : given;
    const isKnown = (one: Buffer[]): boolean => this.states().some(({ epoch }) => this.lookUp(one, epoch));
    const names = [own, ...copiesOf(this.files, own)].find(isKnown) ?? own;
    const text = textOfNames(names) || '/';
    const comparison = new Comparison(this.files, job);
    const newestFirst: { seen: Seen; version: PathVersion }[] = [];
    settle(this.files);
    for (const { name, epoch } of this.states()) {
      const seen = this.lookUp(names, epoch);
      if (!seen) continue;
      let version: PathVersion | undefined;
      for (const known of newestFirst)
        version ??= (await comparison.isSame(known.seen, seen)) ? known.version : undefined;
      if (!version) {
        version = { ...factsOf(seen.inode), snapshots: [], live: false };
        newestFirst.unshift({ seen, version });
      }
      if (name === null) version.live = true;
      else version.snapshots.push(name);
    }
    const snapshots = this.states().flatMap(({ name }) => name ?? []);
    if (newestFirst.length > 0)
      return { path: text, versions: newestFirst.map(({ version }) => version).reverse(), snapshots };
    throw new ScarfsError('failed', `There is no ${text} in the volume or its snapshots. "scarfs find" searches them.`);
  }

  /** Without `to`, against the live tree. */
  async diff(from: string, to: string | undefined, job: Job = {}): Promise<SnapshotDiff> {
    const epochs = [from, to].map((name) => (name === undefined ? LIVE : this.snapshots.find(name).epoch));
    const diff = await diffEpochs(this.files, epochs[0] as number, epochs[1] as number, job);
    const remaining = this.states().map(({ epoch }) => epoch);
    if (epochs.every((epoch) => remaining.includes(epoch))) return diff;
    throw new ScarfsError('failed', 'A snapshot was deleted while it was being compared.');
  }

  /** In the order of making. */
  async measuredSnapshots(job: Job = {}): Promise<(JudgedSnapshot & Partial<SnapshotSizes>)[]> {
    const sizes = await measureSnapshots(this.files, job);
    return this.snapshots.list().map((snapshot) => ({ ...snapshot, ...sizes.get(snapshot.name) }));
  }

  private states(): TreeState[] {
    return [...rowsOldestFirst(this.files.nodes.keyList, this.files.world.nowMs()), LIVE_STATE];
  }

  private lookUp(names: readonly Buffer[], epoch: number): Seen | null {
    const { keyList } = this.files.nodes;
    let seen = seenIn(keyList, ROOT_INO, epoch);
    for (const name of names) {
      const entry = seen && isDirectory(seen.inode) ? keyList.entries.get(seen.inode.ino, name, epoch) : undefined;
      seen = entry ? seenIn(keyList, entry.ino, epoch) : null;
    }
    return seen;
  }
}
