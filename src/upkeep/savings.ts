import { type ExtentRow, sourceOf } from '../keylist/extent.js';
import { isStream } from '../keylist/shares.js';
import type { Savings } from '../reports.js';
import type { Context } from '../stripes/context.js';
import { groupBy, partsOf } from './repacking/parts.js';

/** Beyond either of these the figures come from a sample of the stripes, so that `status` stays quick. */
const [MAX_STRIPES, MAX_EXTENTS] = [3000, 40_000];
const SAMPLED_STRIPES = 512;
const PAUSE_EVERY_EXTENTS = 2000;

/** Visits every number below `count` once, so that any first few are spread evenly. */
function* spread(count: number): Generator<number> {
  const bits = Math.ceil(Math.log2(Math.max(1, count)));
  for (let index = 0; index < 2 ** bits; index++) {
    let reversed = 0;
    for (let bit = 0; bit < bits; bit++) reversed = 2 * reversed + ((index >> bit) & 1);
    if (reversed < count) yield reversed;
  }
}

/** Parts the ids into ranges with one stripe each on average, since a list of them all takes a second for a million. */
function* spreadIds({ stripes }: Context['keyList'], count: number): Generator<number> {
  const width = Math.ceil((stripes.largestId() + 1) / Math.max(1, count));
  for (const index of spread(count)) yield* stripes.idsBetween(index * width, (index + 1) * width);
}

/** Of what files and snapshots have in the pool or on the way there. Shares are left out. */
export async function measureSavings({ keyList, coding, world }: Context): Promise<Savings> {
  const count = keyList.stripes.countBesideReplica();
  const sums = { fileBytes: 0, distinctBytes: 0, storedBytes: 0 };
  let [stripes, extents, pausedAt] = [0, 0, 0];
  for (const id of spreadIds(keyList, count)) {
    if (stripes >= (count > MAX_STRIPES ? SAMPLED_STRIPES : MAX_STRIPES) || extents >= MAX_EXTENTS) break;
    const rows = keyList.extents.inStripe(id).filter(({ ino }) => !isStream(ino));
    const distinct = partsOf(rows).map(({ from }) => from);
    const lengthOf = (some: readonly ExtentRow[]): number => some.reduce((sum, { length }) => sum + length, 0);
    sums.fileBytes += lengthOf(rows);
    sums.distinctBytes += lengthOf(distinct);
    for (const group of groupBy(distinct, sourceOf).values())
      sums.storedBytes += group[0]?.frameBytes ?? lengthOf(group);
    [stripes, extents] = [stripes + 1, extents + rows.length];
    if (extents - pausedAt < PAUSE_EVERY_EXTENTS) continue;
    pausedAt = extents;
    await world.pause();
  }
  const scaled = (sizeBytes: number): number => Math.round((sizeBytes * count) / Math.max(1, stripes));
  return {
    fileBytes: scaled(sums.fileBytes),
    storedBytes: scaled(sums.storedBytes),
    savedByDedupBytes: scaled(sums.fileBytes - sums.distinctBytes),
    savedByCompressionBytes: scaled(sums.distinctBytes - sums.storedBytes),
    poolBytes: keyList.stripes.countUnits() * coding.unitSizeBytes,
    isEstimate: stripes < count,
  };
}
