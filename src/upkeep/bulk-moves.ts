import type { Batch } from '../guards/batch.js';
import type { Job } from '../job.js';
import type { Stripe } from '../keylist/stripes.js';
import type { Replica } from '../replica/replica.js';
import type { MoveReport } from '../reports.js';
import type { Context } from '../stripes/context.js';
import type { Admission } from '../stripes/writing/admission.js';
import type { World } from '../world.js';
import type { FillIn } from './fill-in.js';
import type { Mover } from './mover.js';
import { noMoves, type Purpose } from './mover.js';

export interface Pace extends Job {
  /** Present for work in the background. Without it nothing waits for a batch to fill. */
  betweenBatches?: () => Promise<void>;
}

/** Old units are deleted this often during a long job, so that it needs little spare space. */
const COLLECT_EVERY_BYTES = 256 * 1024 * 1024;

export async function idsOf(
  world: World,
  stripes: Iterable<Stripe>,
  isChosen: (stripe: Stripe) => boolean = () => true,
): Promise<number[]> {
  const ids: number[] = [];
  let seen = 0;
  for (const stripe of stripes) {
    if (isChosen(stripe)) ids.push(stripe.id);
    if (++seen % 2000 === 0) await world.pause();
  }
  return ids;
}

export interface BulkMoveParts {
  readonly admission: Pick<Admission, 'freeBytes'>;
  readonly fillIn: Pick<FillIn, 'run'>;
  readonly mover: Pick<Mover, 'move' | 'unitsOf' | 'width'>;
  readonly puts: Batch;
  readonly replica: Pick<Replica, 'commitAndCollect'>;
}

/** Takes many stripes through the mover, a batch at a time. */
export class BulkMoves {
  constructor(
    private readonly context: Context,
    private readonly parts: BulkMoveParts,
  ) {}

  async move(ids: readonly number[], purpose: Purpose, task: string, pace: Pace): Promise<MoveReport> {
    const { context } = this;
    const { mover, puts, admission } = this.parts;
    const report = noMoves();
    const spareBytes = Math.min(COLLECT_EVERY_BYTES, admission.freeBytes() / 2);
    const size = pace.betweenBatches
      ? 2 * mover.width
      : Math.max(2, Math.min(1024, Math.floor(spareBytes / context.capacityBytes)));
    for (let first = 0; first < ids.length; first += size) {
      const onProgress: Job['onProgress'] = (progress) =>
        pace.onProgress?.({ ...progress, done: first + progress.done, total: ids.length });
      const moving = mover.move(ids.slice(first, first + size), purpose, { task, onProgress, signal: pace.signal });
      const batch = await (pace.betweenBatches ? moving : puts.hurrying(moving));
      for (const count of ['moved', 'waiting', 'unreadable'] as const) report[count] += batch[count];
      report.problem = batch.problem ?? report.problem;
      if (batch.moved === 0 || first + size >= ids.length) continue;
      await (pace.betweenBatches ?? (() => this.parts.replica.commitAndCollect()))();
      // Only a probe shows the room that deleting has made.
      if (!pace.betweenBatches && spareBytes < COLLECT_EVERY_BYTES) await context.pool.probeAll();
    }
    return report;
  }

  /** Completes the stripes that lack units, as far as the stores allow. */
  async heal(pace: Pace): Promise<MoveReport> {
    const { keyList, pool, coding } = this.context;
    const domains = pool.writableDomains();
    // A stripe from before n was lowered is whole once it is recoded, though it gains no unit.
    const canMove = (stripe: Stripe): boolean =>
      this.parts.mover.unitsOf(stripe) < domains || (stripe.n > domains && domains >= coding.n);
    // Asking for units that are known to be out of reach would only wait for their stores.
    const isInReach = ({ holders, k, n }: Stripe): boolean =>
      holders.slice(0, n).filter((id) => pool.holders.get(Math.abs(id))?.readable).length >= k;
    const shortOnes = (isChosen: (stripe: Stripe) => boolean): Promise<number[]> =>
      idsOf(this.context.world, keyList.stripes.short(), isChosen);
    const report = await this.move(
      await shortOnes((stripe) => canMove(stripe) && isInReach(stripe)),
      'heal',
      'Repairing',
      pace,
    );
    // What has no room to move may have room where it lies.
    const isLeft = (stripe: Stripe): boolean => !canMove(stripe) || (report.waiting > 0 && isInReach(stripe));
    const moved = report.moved + (await this.parts.fillIn.run(await shortOnes(isLeft), pace));
    const waiting = Math.min(report.waiting, (await shortOnes(canMove)).length);
    return { ...report, moved, waiting, problem: waiting + report.unreadable > 0 ? report.problem : null };
  }
}
