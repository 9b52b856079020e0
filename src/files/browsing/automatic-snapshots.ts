import { ROOT_INO } from '../../../mount/filesystem.js';
import { ignoreRefusal, ScarfsError } from '../../errors.js';
import type { Job } from '../../job.js';
import { LIVE } from '../../keylist/versions.js';
import type { SnapshotInfo } from '../../reports.js';
import type { Files } from '../files.js';
import { MAX_EPOCH } from '../nodes.js';
import { pathText } from '../paths.js';
import { applyRetention, type RetentionPolicy } from '../retention.js';
import type { Snapshots } from '../snapshots.js';
import { settle } from './breaks.js';
import { Comparison, seenIn } from './comparison.js';

/** A volume can make only so many snapshots in its life. These are left for backups: one a day for fifty years. */
const RESERVED_EPOCHS = 20_000;

/** What a backup has left unfinished is no reason for a snapshot, which would pass for the latest backup. */
async function hasChanged(files: Files, job: Job): Promise<boolean> {
  const { keyList } = files.nodes;
  const epoch = keyList.epochs.named.at(-1)?.epoch;
  const unfinished = Object.keys(keyList.settings.get('unfinishedBackups') ?? {}).map(
    (path) => `${pathText(Buffer.from(path, 'hex'))}/`,
  );
  const comparison = new Comparison(files, job);
  settle(files);
  if (epoch !== undefined) await comparison.narrow(epoch, LIVE);
  const then = epoch === undefined ? null : seenIn(keyList, ROOT_INO, epoch);
  for await (const [kind, path] of comparison.differences(then, seenIn(keyList, ROOT_INO, LIVE), '')) {
    const isOf = (copy: string): boolean =>
      `${path}/`.startsWith(copy) || (kind === 'added' && copy.startsWith(`${path}/`));
    if (path !== '' && !unfinished.some(isOf)) return true;
  }
  return false;
}

interface Conditions {
  readonly keep: RetentionPolicy;
  isBusy(): boolean;
  commit(): Promise<void>;
  isReadable(): Promise<boolean>;
}

/** Null if none was made. While `isBusy` says so, the tree is half way to a state that gets a snapshot anyway. */
export async function snapshotIfChanged(
  files: Files,
  snapshots: Snapshots,
  { keep, isBusy, commit, isReadable }: Conditions,
  job: Job,
): Promise<SnapshotInfo | null> {
  if (isBusy() || !(await hasChanged(files, job)) || isBusy()) return null;
  if (files.nodes.keyList.epochs.current > MAX_EPOCH - RESERVED_EPOCHS)
    throw new ScarfsError('failed', 'The volume can make few more snapshots in its life. They are left for backups.');
  const made = await snapshots.create(
    snapshots.freeName(files.world.nowMs(), 'auto-'),
    undefined,
    'automaticSnapshots',
  );
  // Until the new one can be read from the pool, an old one may have the only copy there.
  if (!(await commit().then(isReadable, ignoreRefusal))) return made;
  const plan = applyRetention(
    snapshots.list().filter(({ automatic }) => automatic),
    keep,
    files.world.nowMs(),
  );
  const names = plan.filter(({ keptBy }) => keptBy.length === 0).map(({ name }) => name);
  if (names.length > 0) await snapshots.delete(names);
  return made;
}
