/** A chunk that ends where a batch of stripes does, and not where its content decides, would find no twin. */
import { clip, type ExtentRow, endOf } from '../../keylist/extent.js';
import { LIVE } from '../../keylist/versions.js';
import type { Context } from '../../stripes/context.js';
import { partsOf } from './parts.js';
import { isOutdated } from './reshaper.js';

/** The bytes that follow an extent in its file, as far as a chunk can reach and they lie in one stripe that is yet to be cut. */
function sequelOf(context: Context, last: ExtentRow, batch: ReadonlySet<number>): ExtentRow[] {
  const { keyList, chunker } = context;
  const [start, end] = [endOf(last), endOf(last) + chunker.maxBytes];
  const sequel: ExtentRow[] = [];
  for (const row of keyList.extents.within(last.ino, start, end, last.died === 0 ? LIVE : last.born)) {
    const stripe = batch.has(row.stripe) ? undefined : keyList.stripes.get(row.stripe);
    const isUncut = stripe?.iv && isOutdated(context, stripe) && !row.chunk;
    const isNext = row.died === last.died && row.start === endOf(sequel.at(-1) ?? last);
    if (!isUncut || !isNext || row.stripe !== (sequel[0] ?? row).stripe) break;
    sequel.push(clip(row, start, end));
  }
  return sequel;
}

/** What follows these extents in other stripes. Short runs get no sequel, so it is never more than the extents hold. */
export function sequelsOf(context: Context, extents: readonly ExtentRow[]): ExtentRow[] {
  const batch = new Set(extents.map(({ stripe }) => stripe));
  const rows = partsOf(extents).map(({ from }) => from);
  let runBytes = 0;
  return rows.flatMap((row, index) => {
    const next = rows[index + 1];
    runBytes += row.length;
    if (next?.ino === row.ino && next.died === row.died && next.start === endOf(row)) return [];
    const isLong = runBytes >= context.chunker.maxBytes;
    runBytes = 0;
    return isLong && !row.chunk ? sequelOf(context, row, batch) : [];
  });
}
