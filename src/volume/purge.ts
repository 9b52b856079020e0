import { StoreError } from '../../stores/store.js';
import { ScarfsError } from '../errors.js';
import { findPath } from '../files/paths.js';
import type { Job } from '../job.js';
import { Role } from '../keylist/stripes.js';
import { ignoreStoreError } from '../pool/holder.js';
import { inTime } from '../pool/time-limit.js';
import { idsOf } from '../upkeep/bulk-moves.js';
import { lacksStripes } from '../upkeep/older-places.js';
import type { Parts } from './parts.js';

export interface PurgeReport {
  /** How many stripes held deleted bytes, and were written anew without them. */
  readonly rewrittenStripes: number;
  /** Snapshots and shares keep what they have. */
  readonly snapshots: number;
  readonly shares: number;
  /** What may still hold something that was deleted, each with its way out. */
  readonly problems: string[];
}

/** So that the job needs little spare room. */
const BYTES_BETWEEN_DELETIONS = 256 * 1024 * 1024;

async function dropDeadBytes(parts: Parts, { signal, onProgress }: Job): Promise<[count: number, problem?: string]> {
  const { context, admission, mover, replica, scatter } = parts;
  const { stripes, extents } = context.keyList;
  const ids = await idsOf(
    context.world,
    stripes.placed(),
    ({ id, role, sizeBytes }) =>
      role !== Role.replica && (extents.liveBytes(id) < sizeBytes || extents.hasDeadInFrames(id)),
  );
  const spareBytes = Math.min(BYTES_BETWEEN_DELETIONS, admission.freeBytes() / 2);
  const size = Math.max(1, Math.floor(spareBytes / context.capacityBytes));
  let problem: string | undefined;
  for (let done = 0; done < ids.length; done += size) {
    signal?.throwIfAborted();
    onProgress?.({ task: 'Purging', done, total: ids.length, unit: 'stripes' });
    await scatter.batch
      .hurrying(mover.merge(ids.slice(done, done + size), { usesReserve: true }))
      .catch((error: unknown) => {
        if (!(error instanceof ScarfsError) || context.keyList.database.failure) throw error;
        problem = `Some stripes that hold deleted bytes could not be written anew. ${error.message}`;
      });
    await replica.commitAndCollect();
  }
  return [ids.filter((id) => !stripes.get(id)).length, problem];
}

function forgetDeletedBackups({ context, files }: Parts): void {
  const { settings } = context.keyList;
  for (const name of ['backupSources', 'backupGaps', 'unfinishedBackups'] as const) {
    const records = Object.entries(settings.get(name) ?? {});
    const left = records.filter(([path]) => findPath(files, Buffer.from(path, 'hex')));
    if (left.length < records.length) settings.set(name, Object.fromEntries(left));
  }
}

async function storesThatKeep({ context }: Parts): Promise<string[]> {
  const names = [...context.pool.holders.values()].map(async ({ site }) => {
    const isKept = await site
      .store()
      .then((store) => store.history && inTime(context.world, store.history.isKept(), store))
      .catch((error: unknown) => {
        if (!(error instanceof StoreError && error.fault === 'unavailable')) return ignoreStoreError(error);
        throw new ScarfsError(
          'offline',
          `${site.name} did not say whether it keeps what is deleted (${error.message.replace(/\.$/, '')}). Purge again when it answers.`,
        );
      });
    return isKept ? [site.name] : [];
  });
  return [...new Set((await Promise.all(names)).flat())];
}

/** Deleted bytes lie in stripes that are partly alive, and names and keys in the replica's deltas and in the home. */
export async function purge(parts: Parts, job: Job): Promise<PurgeReport> {
  const { context, durability, home, keyChange, keys, publisher, replica } = parts;
  const { keyList, pool } = context;
  context.requireWriter();
  await keyChange.requireWholePool('Purging');
  await parts.verifier.verifySuspects(job.signal);
  await replica.commitAndCollect();
  await parts.scatter.settled();
  const [rewrittenStripes, unwritten] = await dropDeadBytes(parts, job);
  forgetDeletedBackups(parts);
  for (const _ of keyList.chunks.forgetIncomplete()) await context.world.pause();
  replica.requestCheckpoint();
  await replica.commitAndCollect();
  const { cut } = publisher.watch.confirmed;
  const debtors = keyList.garbage.holdersOwing(cut).flatMap((id) => pool.holders.get(id) ?? []);
  const untidy = new Set([...debtors, ...publisher.untidy()].map(({ site }) => site.name));
  keys.requireRoom();
  parts.standby.clear();
  keyList.database.dropRemnants();
  durability.commit();
  const keeping = await storesThatKeep(parts);
  const unknown = await parts.unknownObjects.count(false);
  const problems = [
    unwritten,
    keeping.length > 0 &&
      `What was deleted is still kept by ${keeping.join(', ')}, for as long as they are set to keep it.`,
    keyList.inodes.orphans().length > 0 && 'Some deleted files are still open. Close them, and purge again.',
    untidy.size > 0 &&
      `Old objects are still on ${[...untidy].join(', ')}. \`scarfs status\` says why, and \`scarfs sync\` deletes them.`,
    unknown > 0 &&
      `The stores hold objects that this volume does not know (${unknown}). On a store that was put back they are an older state, ` +
        'which the secrets of that time open. `scarfs scrub --prune` deletes them, and with them any objects of `scarfs put`.',
    untidy.size + unknown > 0 &&
      lacksStripes(context) &&
      'Older states are kept until the lost files are deleted or replaced.',
    ...home
      .keptAside()
      .map((folder) => `${folder} holds an earlier state of the home. Delete it when you need it no more.`),
  ];
  return {
    rewrittenStripes,
    snapshots: keyList.epochs.snapshots.length,
    shares: keyList.shares.names().length,
    problems: problems.filter((problem) => typeof problem === 'string'),
  };
}
