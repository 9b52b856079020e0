import { ScarfsError } from '../errors.js';
import type { Job } from '../job.js';
import type { MoveReport, SyncReport } from '../reports.js';
import { releaseOlderStates } from '../upkeep/older-places.js';
import type { Parts } from './parts.js';
import { reportSync } from './sync-report.js';

const FRUITLESS_ROUNDS = 3;

async function withProgress(parts: Parts, { onProgress }: Job, work: Promise<unknown>): Promise<void> {
  const total = parts.admission.pendingBytes;
  let finished = false;
  const report = async (): Promise<void> => {
    while (onProgress && !finished) {
      onProgress({ task: 'Syncing', done: Math.max(0, total - parts.admission.pendingBytes), total, unit: 'bytes' });
      await parts.backlog.progress.wait();
    }
  };
  if (total > 0) void report();
  await work.finally(() => (finished = true));
}

function isFull({ admission, context }: Parts): boolean {
  return context.pool.hasFullHolder || admission.offeredBytes() === 0;
}

/** In a tight pool, what a round leaves behind must be deleted before the rest fits. */
async function heal({ admission, bulkMoves, context, replica }: Parts, job: Job): Promise<MoveReport> {
  for (let [fruitless, waiting] = [0, Number.POSITIVE_INFINITY]; ; ) {
    const report = await bulkMoves.heal(job);
    if (report.waiting === 0 || report.waiting >= waiting) fruitless++;
    waiting = Math.min(waiting, report.waiting);
    const isDone = context.keyList.stripes.short().next().done;
    if (isDone || fruitless === FRUITLESS_ROUNDS || report.moved + report.waiting === 0) return report;
    await replica.commitAndCollect();
    await context.pool.probeAll();
    admission.measure();
  }
}

/** Does all that the stores allow, and reports what is left. `compacts` also merges stripes that are mostly dead. */
export async function sync(parts: Parts, job: Job = {}, compacts = true): Promise<SyncReport> {
  let failure: string | null = null;
  let saved = false;
  const attempt = (work: Promise<unknown>): Promise<unknown> =>
    work.catch((error: unknown) => {
      if (!(error instanceof ScarfsError) || parts.context.keyList.database.failure) throw error;
      failure = error.message;
    });
  await attempt(parts.scatter.batch.hurrying(parts.inspect()));
  if (parts.context.role === 'writer') {
    const wasFull = isFull(parts);
    await attempt(parts.verifier.verifyReplica(job.signal));
    await attempt(parts.ballast.adjust(true));
    await attempt(
      withProgress(
        parts,
        job,
        parts.replica.commit().then(() => (saved = true)),
      ),
    );
    // Deleting makes the room that the rest may need.
    if (!saved) await attempt(parts.replica.commitAndCollect());
    await attempt(parts.verifier.verifySuspects(job.signal));
    const { pool, keyList } = parts.context;
    for (let round = 1; round <= 2; round++) {
      const domains = pool.writableDomains();
      await attempt(heal(parts, job).then(({ problem }) => (failure = problem ?? failure)));
      releaseOlderStates(parts.context);
      if (compacts) await attempt(parts.compactor.compact(job));
      await attempt(parts.replica.commitAndCollect().then(() => (saved = true)));
      // A store that was full takes units only once its ballast is laid again.
      if ((!wasFull && pool.writableDomains() <= domains) || keyList.stripes.short().next().done) break;
    }
    await attempt(parts.replica.rest());
    // So that `df` shows the room that deleting has made.
    if (wasFull || isFull(parts)) await attempt(parts.refresh());
    parts.admission.measure();
  }
  await attempt(parts.durability.persist(0));
  return reportSync(parts, saved, failure);
}
