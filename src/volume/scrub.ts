import { ignoreRefusal, isKind } from '../errors.js';
import { pathsIn } from '../files/whereabouts.js';
import type { Job } from '../job.js';
import type { Stripe } from '../keylist/stripes.js';
import { heldUnits, Role } from '../keylist/stripes.js';
import type { Findings, MoveReport, ScrubReport } from '../reports.js';
import { idsOf } from '../upkeep/bulk-moves.js';
import { conditionsIn, spareUnits, takeCensus } from '../upkeep/census.js';
import { noMoves } from '../upkeep/mover.js';
import { lacksStripes } from '../upkeep/older-places.js';
import { sleep } from '../world.js';
import type { Parts } from './parts.js';
import { checkUnits, type ScrubRequest, scopeOf } from './scrub-scopes.js';
import { sync } from './sync.js';
import { judgeCensus } from './verdict.js';

/** A repair may meet stores that drop out for a moment, as the reading did. */
const REPAIR_WAITS_MS = [0, 1000, 2000, 4000];

/** Moves out what can still be read of stripes that cannot be rebuilt. */
async function rescue({ context, repacker }: Parts): Promise<void> {
  const { stripes, extents } = context.keyList;
  for (const stripe of [...stripes.short()].filter((one) => heldUnits(one) < one.k)) {
    const conditionOf = conditionsIn(context, stripe);
    await repacker
      .repack(extents.inStripe(stripe.id).filter((extent) => conditionOf(extent) === 'atRisk'))
      .catch((error: unknown) => {
        if (!isKind(error, 'unreadable')) ignoreRefusal(error);
      });
  }
}

async function repairAll(parts: Parts, job: Job): Promise<MoveReport> {
  const { context, bulkMoves } = parts;
  const { keyList, pool, world } = context;
  const report = noMoves();
  const countUp = (): number => [...pool.holders.values()].filter(({ readable }) => readable).length;
  const wereUp = countUp();
  const isShort = (stripe: Stripe): boolean =>
    stripe.role !== Role.replica && spareUnits(context, stripe) < stripe.n - stripe.k;
  const spareOf = (id: number): number => {
    const stripe = keyList.stripes.get(id);
    return stripe ? spareUnits(context, stripe) : Number.POSITIVE_INFINITY;
  };
  await rescue(parts);
  for (const waitMs of REPAIR_WAITS_MS) {
    if (waitMs > 0) await sleep(world, waitMs).then(parts.refresh);
    const ids = await idsOf(world, keyList.stripes.placed(), isShort);
    const before = ids.map(spareOf);
    const moves = await bulkMoves.move(ids, 'shift', 'Repairing', job);
    // With a store away, a stripe may move and be as short as it was.
    const gained = ids.filter((id, index) => spareOf(id) > (before[index] as number)).length;
    Object.assign(report, moves, { moved: report.moved + Math.min(gained, moves.moved) });
    if (moves.waiting + moves.unreadable === 0 || countUp() >= wereUp) break;
  }
  return { ...report, problem: (await sync(parts, job)).problem ?? report.problem };
}

export async function scrub(parts: Parts, request: ScrubRequest, job: Job): Promise<ScrubReport> {
  const { repair, prune } = request;
  const { files, context, publisher } = parts;
  const { keyList, pool } = context;
  if (repair || prune) context.requireWriter();
  await parts.refresh();
  // A search for stray pins takes hundreds of requests to each store.
  await parts.follower.survey(scopeOf(request) === 'whole' ? 'afresh' : 'pins');
  const badPins = publisher.countBadPins() + (await parts.shares.pins.verify(repair === true));
  const { tally, unchecked, problems: unanswered, ...extent } = await checkUnits(parts, request, job);
  keyList.extents.markDangling();
  // Another home may have moved the stripes meanwhile.
  await parts.refresh();
  const moves = repair ? await repairAll(parts, job) : noMoves();
  await parts.durability.persist(0).catch(ignoreRefusal);
  const conditions = new Map() as Findings;
  for (const [id, { draw }] of unchecked) if (keyList.stripes.get(id)?.draw !== draw) unchecked.delete(id);
  const census = await takeCensus(context, unchecked, ({ id }) => conditions.set(id, () => 'atRisk'));
  const verdict = judgeCensus(parts, census);
  const { problems, outdated } = verdict;
  // Only a scrub can tell that the stores still keep all of an earlier time.
  const isKept = parts.home.earlierTimeMs && census.degradedStripes === 0 && pool.troubled().length === 0;
  const health = isKept && verdict.health === 'degraded' ? 'safe' : verdict.health;
  // The older state of stores that were put back consists of unknown objects, whether or not this home saw that happen.
  const prunes =
    prune === true && Object.keys(keyList.state.get('olderStates') ?? {}).length === 0 && !lacksStripes(context);
  const isUnsure = (badPins > 0 && !repair) || unchecked.size > 0 || unanswered.length > 0;
  const sentences = [
    moves.problem,
    prune &&
      !prunes &&
      'Nothing was pruned, since unknown objects may hold what is missing. Delete or replace the lost files first.',
    ...(moves.problem ? [] : [pool.describeTrouble().replace(/[^.]$/, '$&.'), ...problems, ...unanswered]),
  ].filter(Boolean);
  return {
    health: health === 'safe' && isUnsure ? 'degraded' : health,
    ...extent,
    ...tally,
    badUnits: outdated ? 0 : tally.badUnits + badPins,
    uncheckedUnits: tally.uncheckedUnits + (outdated ? tally.badUnits : 0),
    repairedStripes: moves.moved,
    // Only the writer knows what it is putting.
    unknownObjects:
      outdated || (prune && !prunes) || parts.follower.isCopy || extent.scope !== 'whole'
        ? 0
        : await parts.unknownObjects.count(prunes),
    ...(await pathsIn(files, new Map(outdated ? [] : [...conditions, ...census.unreadable]))),
    outdated,
    problem: health === 'safe' && unanswered.length === 0 ? null : sentences.join(' ') || null,
  };
}
