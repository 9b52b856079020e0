import { ScarfsError } from '../errors.js';
import { compact, heal } from './chores.js';
import { reportSync } from './health.js';
import type { Job } from './options.js';
import type { SyncReport } from './reports.js';
import type { Volume } from './volume.js';

async function withProgress(volume: Volume, { onProgress }: Job, work: Promise<unknown>): Promise<void> {
  const total = volume.pendingBytes();
  let finished = false;
  const report = async (): Promise<void> => {
    while (onProgress && !finished) {
      onProgress({ task: 'Syncing', done: Math.max(0, total - volume.pendingBytes()), total, unit: 'bytes' });
      await volume.backlog.progress.wait();
    }
  };
  if (total > 0) void report();
  await work.finally(() => (finished = true));
}

/** Does all that the stores allow, and reports what is left. `compacts` also merges stripes that are mostly dead. */
export async function sync(volume: Volume, job: Job = {}, compacts = true): Promise<SyncReport> {
  let failure: string | null = null;
  let saved = false;
  const attempt = (work: Promise<unknown>): Promise<unknown> =>
    work.catch((error: unknown) => {
      if (!(error instanceof ScarfsError) || volume.context.keyList.database.failure) throw error;
      failure = error.message;
    });
  await attempt(volume.scatter.batch.hurrying(volume.refresh()));
  if (volume.role === 'writer') {
    await attempt(
      withProgress(
        volume,
        job,
        volume.replica.commit().then(() => (saved = true)),
      ),
    );
    await attempt(volume.scrubber.verifySuspects(job.signal));
    await attempt(heal(volume, job).then(({ problem }) => (failure = problem ?? failure)));
    if (compacts) await attempt(compact(volume, job));
    await attempt(volume.commitAndCollect());
  }
  await attempt(volume.durability.persist(0));
  return reportSync(volume, saved, failure);
}
