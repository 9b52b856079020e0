/** The reasons to call the mover, other than a read. */
import { isKind } from '../errors.js';
import type { ExtentRow } from '../keylist/extents.js';
import type { Stripe } from '../keylist/stripes.js';
import { noMoves, type Purpose } from './mover.js';
import type { Job } from './options.js';
import { REPACK_BYTES } from './repack.js';
import type { MoveReport } from './reports.js';
import type { Volume } from './volume.js';

export interface Pace extends Job {
  /** Present for work in the background. Without it nothing waits for a batch to fill. */
  betweenBatches?: () => Promise<void>;
}

/** Merging is put off until it frees this many stripes, so that a few small packs stay where they are. */
const MIN_GAIN_STRIPES = 4;
/** More extents than this for a stripe's worth of a file slow its reading down. */
const MAX_EXTENTS_PER_STRIPE = 8;
/** Old units are deleted this often during a long job, so that it needs little spare space. */
const COLLECT_EVERY_BYTES = 256 * 1024 * 1024;

export async function idsOf(
  volume: Volume,
  stripes: Iterable<Stripe>,
  isChosen: (stripe: Stripe) => boolean = () => true,
): Promise<number[]> {
  const ids: number[] = [];
  let seen = 0;
  for (const stripe of stripes) {
    if (isChosen(stripe)) ids.push(stripe.id);
    if (++seen % 2000 === 0) await volume.context.world.pause();
  }
  return ids;
}

export async function moveInBatches(
  volume: Volume,
  ids: readonly number[],
  purpose: Purpose,
  task: string,
  pace: Pace,
): Promise<MoveReport> {
  const { mover, scatter, context, admission } = volume;
  const report = noMoves();
  const spareBytes = Math.min(COLLECT_EVERY_BYTES, admission.freeBytes() / 2);
  const size = pace.betweenBatches
    ? 2 * mover.width
    : Math.max(2, Math.min(1024, Math.floor(spareBytes / context.capacityBytes)));
  for (let first = 0; first < ids.length; first += size) {
    const onProgress: Job['onProgress'] = (progress) =>
      pace.onProgress?.({ ...progress, done: first + progress.done, total: ids.length });
    const moving = mover.move(ids.slice(first, first + size), purpose, { task, onProgress, signal: pace.signal });
    const batch = await (pace.betweenBatches ? moving : scatter.batch.hurrying(moving));
    for (const count of ['moved', 'waiting', 'unreadable'] as const) report[count] += batch[count];
    report.problem = batch.problem ?? report.problem;
    if (batch.moved === 0 || first + size >= ids.length) continue;
    await (pace.betweenBatches ?? (() => volume.commitAndCollect()))();
    // Only a probe shows the room that deleting has made.
    if (!pace.betweenBatches && spareBytes < COLLECT_EVERY_BYTES) await context.pool.probeAll();
  }
  return report;
}

/** Completes the stripes that lack units, as far as the stores allow. */
export async function heal(volume: Volume, pace: Pace): Promise<MoveReport> {
  const { keyList, pool } = volume.context;
  const domains = pool.writableDomains();
  const ids = await idsOf(volume, keyList.stripes.short(), (stripe) => volume.mover.unitsOf(stripe) < domains);
  return moveInBatches(volume, ids, 'heal', 'Repairing', pace);
}

function canRepack({ context }: Volume): boolean {
  return context.pool.writableDomains() >= context.coding.n;
}

/** Merges stripes that are less than half alive. */
export async function compact(volume: Volume, pace: Pace): Promise<void> {
  const { keyList, capacityBytes } = volume.context;
  while (canRepack(volume)) {
    pace.signal?.throwIfAborted();
    const liveBytes = Math.min(REPACK_BYTES, volume.admission.freeBytes());
    const limit = Math.max(2 * MIN_GAIN_STRIPES, Math.min(256, Math.floor((2 * liveBytes) / capacityBytes)));
    const ids = keyList.sparse.worthMerging(capacityBytes, MIN_GAIN_STRIPES, limit).map(({ stripe }) => stripe);
    if (ids.length === 0) return;
    try {
      await volume.mover.merge(ids);
    } catch (error) {
      if (!isKind(error, 'unreadable')) throw error;
    }
    // A stripe that could not be read is listed again only if it loses more bytes.
    for (const id of ids) {
      keyList.sparse.remove(id);
      if (keyList.extents.liveBytes(id) > 0) keyList.extents.touched.delete(id);
    }
    await pace.betweenBatches?.();
  }
}

/** Rewrites, in order, the parts of files that lie scattered in small pieces and have been left alone for a while. */
export async function defragment(volume: Volume, pace: Pace): Promise<void> {
  const { keyList, capacityBytes, world } = volume.context;
  for (const ino of canRepack(volume) ? keyList.fragmented.due(world.nowMs(), 1000) : []) {
    for (let from: number | null = 0; from !== null; ) {
      const { extents, next }: Scattered = scatteredFrom(volume, ino, from, capacityBytes);
      try {
        if (extents.length > 0) await volume.repacker.repack(extents);
      } catch (error) {
        if (!isKind(error, 'unreadable')) throw error;
      }
      if (extents.length > 0 || next !== null) await pace.betweenBatches?.();
      from = keyList.fragmented.isDue(ino, world.nowMs()) ? next : null;
    }
    if (keyList.fragmented.isDue(ino, world.nowMs())) keyList.fragmented.remove(ino);
  }
}

interface Scattered {
  extents: ExtentRow[];
  next: number | null;
}

/** One call's worth of extents to repack, and the offset to go on from. */
function scatteredFrom({ context }: Volume, ino: number, from: number, capacityBytes: number): Scattered {
  const extents: ExtentRow[] = [];
  let group: ExtentRow[] = [];
  let [groupBytes, takenBytes, seen] = [0, 0, 0];
  const closeGroup = (): void => {
    if (group.length > MAX_EXTENTS_PER_STRIPE) {
      for (const extent of group) extents.push(extent);
      takenBytes += groupBytes;
    }
    [group, groupBytes] = [[], 0];
  };
  for (const extent of context.keyList.extents.within(ino, from, Number.MAX_SAFE_INTEGER)) {
    group.push(extent);
    groupBytes += extent.length;
    const enough = ++seen >= 20_000;
    if (groupBytes >= capacityBytes || enough) closeGroup();
    if (takenBytes >= REPACK_BYTES || enough) return { extents, next: extent.start + extent.length };
  }
  closeGroup();
  return { extents, next: null };
}
