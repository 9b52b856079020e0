/** Turns compression and deduplication on and off, and brings a volume of format 1 to the format that has them. */

import { MAX_LEVEL, WRITE_LEVEL } from '../chunks/chunker.js';
import { chunkTools } from '../codec/chunking/select.js';
import { ignoreRefusal, ScarfsError } from '../errors.js';
import type { Job } from '../job.js';
import type { Saving } from '../keylist/settings.js';
import { Role } from '../keylist/stripes.js';
import { isFromBeforeUpgrade } from '../pool/label-check.js';
import { requireLabel } from '../pool/pool-store.js';
import { inTime } from '../pool/time-limit.js';
import type { MoveReport, SpaceReport } from '../reports.js';
import { idsOf } from '../upkeep/bulk-moves.js';
import { findLost } from '../upkeep/census.js';
import { noMoves } from '../upkeep/mover.js';
import { measureSavings } from '../upkeep/savings.js';
import type { World } from '../world.js';
import type { SavingChoices } from './options.js';
import type { Parts } from './parts.js';

export interface UpgradeRequest extends SavingChoices {
  /** Rewrites now what would otherwise change as it moves. */
  rewrites?: boolean;
}

export interface UpgradeReport extends MoveReport {
  readonly fromFormat: number;
  readonly format: number;
}

export function needsFormat2(): ScarfsError {
  return new ScarfsError(
    'usage',
    'A volume of format 1 neither compresses nor deduplicates. `scarfs upgrade` brings it to format 2.',
  );
}

export function savingOf(choices: SavingChoices, before: Saving | undefined, world: World): Saving {
  const {
    compress = before?.compress ?? true,
    dedup = before?.dedup ?? true,
    moveLevel = before?.moveLevel ?? WRITE_LEVEL,
  } = choices;
  if (!Number.isInteger(moveLevel) || moveLevel < WRITE_LEVEL || moveLevel > MAX_LEVEL)
    throw new ScarfsError('usage', `The level must be a whole number from ${WRITE_LEVEL} to ${MAX_LEVEL}.`);
  return { compress, dedup, moveLevel, secret: before?.secret ?? world.randomBytes(32).toString('hex') };
}

export async function reportSpace({ context }: Parts): Promise<SpaceReport> {
  const { keyList } = context;
  const { compress = false, dedup = false, moveLevel = null } = keyList.settings.get('saving') ?? {};
  return {
    format: keyList.format,
    compress,
    dedup,
    moveLevel,
    hasZstd: chunkTools.compresses,
    ...(await measureSavings(context)),
  };
}

export async function setSaving(parts: Parts, choices: SavingChoices): Promise<void> {
  parts.context.requireWriter();
  if (parts.context.keyList.format === 1) throw needsFormat2();
  await change(parts, choices);
}

/** The key-list's file takes the change in one commit, and the next cut takes it to the pool in one head. */
async function change({ context, durability, files, replica }: Parts, choices: SavingChoices): Promise<void> {
  const { keyList, world } = context;
  const before = keyList.settings.get('saving');
  const saving = savingOf(choices, before, world);
  files.writing.forgetAll();
  durability.commit();
  keyList.settings.set('saving', saving);
  keyList.database.widen();
  // What was stored without deduplication has it coming, like what has too low a level.
  for (const stripe of before?.dedup === false && saving.dedup ? keyList.stripes.placed() : [])
    if (stripe.role !== Role.replica && stripe.level !== null) keyList.stripes.put({ ...stripe, level: null }, 'chore');
  // The replica changes its size, and the ballast goes by that.
  if (saving.compress !== before?.compress) replica.requestCheckpoint();
  durability.commit();
  await replica.commitAndCollect();
}

async function requireNewLabels({ context, refresh }: Parts): Promise<void> {
  await refresh();
  for (const store of context.pool.stores.values()) {
    const label = await store
      .store()
      .then((backend) => inTime(context.world, requireLabel(backend, store.id), backend))
      .catch(() => null);
    if (label && !isFromBeforeUpgrade(label, context.keyList)) continue;
    throw new ScarfsError(
      'offline',
      `The volume is upgraded, but ${store.name} has not taken its new label. Run this again when it takes writes.`,
    );
  }
}

/** Small batches leave stripes half empty. Merging those may make room for what did not fit, which is then tried again. */
async function rewrite({ context, bulkMoves, compactor, refresh, replica }: Parts, job: Job): Promise<MoveReport> {
  const { keyList, chunker, world } = context;
  const outdated = (): Promise<number[]> =>
    idsOf(world, chunker.moveLevel === null ? [] : keyList.stripes.belowLevel(chunker.moveLevel));
  const collect = (): Promise<void> => replica.commitAndCollect().then(refresh);
  let [report, ids] = [noMoves(), await outdated()];
  for (let before = Number.POSITIVE_INFINITY; ids.length < before; [before, ids] = [ids.length, await outdated()]) {
    const round = await bulkMoves.move(ids, 'reshape', 'Rewriting', job);
    report = { ...round, moved: report.moved + round.moved };
    if (round.moved === 0) break;
    await collect();
    await compactor.compact(job).catch(ignoreRefusal);
    await collect();
    if (round.waiting === 0) break;
  }
  // The check of a twin may have found a loss in a stripe that had no need to move.
  return { ...report, unreadable: Math.max(report.unreadable, findLost(context).size) };
}

/** Each step can be done twice, so a second call finishes what a first has begun. */
export async function upgrade(parts: Parts, request: UpgradeRequest, job: Job): Promise<UpgradeReport> {
  const { context } = parts;
  const { keyList } = context;
  const fromFormat = keyList.format;
  context.requireWriter();
  // A store that missed it would let an earlier scarfs go on from the old state.
  await parts.keyChange.requireWholePool('Upgrading');
  await change(parts, request);
  await requireNewLabels(parts);
  const report = request.rewrites ? await rewrite(parts, job) : noMoves();
  return { ...report, fromFormat, format: keyList.format };
}
