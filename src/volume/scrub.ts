import { pathsIn } from '../files/whereabouts.js';
import type { Job } from '../job.js';
import type { ScrubReport } from '../reports.js';
import { idsOf } from '../upkeep/bulk-moves.js';
import { healthOf, spareUnits, takeCensus } from '../upkeep/census.js';
import { noMoves } from '../upkeep/mover.js';
import type { Parts } from './parts.js';
import { sync } from './sync.js';

export async function scrub(
  parts: Parts,
  { repair, prune }: { repair?: boolean; prune?: boolean },
  job: Job,
): Promise<ScrubReport> {
  const { files, context } = parts;
  const { keyList, pool } = context;
  const { publisher, verifier } = parts;
  if (repair || prune) context.requireWriter();
  await parts.refresh();
  await publisher.look(true);
  const badPins = publisher.countBadPins() + (await parts.shares.pins.verify());
  const tally = await verifier.verifyAll(job);
  let moves = noMoves();
  if (repair) {
    const ids = await idsOf(
      context.world,
      keyList.stripes.placed(),
      (stripe) => spareUnits(context, stripe) < stripe.n - stripe.k,
    );
    moves = await parts.bulkMoves.move(ids, 'shift', 'Repairing', job);
    moves.problem = (await sync(parts, job)).problem ?? moves.problem;
  }
  const spareByStripe = new Map<number, number>();
  const census = await takeCensus(context, ({ id }, spare) => spareByStripe.set(id, spare));
  const health = healthOf(context, census);
  return {
    health: health === 'safe' && badPins > 0 && !repair ? 'degraded' : health,
    ...tally,
    badUnits: tally.badUnits + badPins,
    repairedStripes: moves.moved,
    unknownObjects: await verifier.findUnknown(prune === true),
    ...(await pathsIn(files, spareByStripe)),
    problem: health === 'safe' ? null : (moves.problem ?? (pool.describeTrouble() || null)),
  };
}
