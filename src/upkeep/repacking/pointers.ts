/** Tells extents where a repack has put their bytes. */
import {
  chunkOf,
  clip,
  type Extent,
  type ExtentRow,
  endOf,
  isContinuedBy,
  offsetOf,
  placeOf,
  sourceOf,
} from '../../keylist/extent.js';
import type { KeyList } from '../../keylist/keylist.js';
import { firstAfter, groupBy, type Part } from './parts.js';

/**
 * `parts` are those of one stripe, and `moved` is sorted by position. An extent keeps the chunk that it names, unless it
 * has none or `takesNewChunk`.
 */
export function repoint(
  { extents }: KeyList,
  stripe: number,
  parts: readonly Part[],
  moved: readonly Extent[],
  takesNewChunk: (row: ExtentRow) => boolean,
): void {
  const inOrder = parts.toSorted((a, b) => offsetOf(a.from) - offsetOf(b.from));
  const bySource = groupBy(inOrder, ({ from }) => sourceOf(from));
  for (const row of extents.inStripe(stripe)) {
    const near = bySource.get(sourceOf(row)) ?? [];
    const replacements: ExtentRow[] = [];
    let start = row.start;
    for (
      let index = firstAfter(near, offsetOf(row), ({ from }) => offsetOf(from) + from.length);
      index < near.length;
      index++
    ) {
      const { from, position } = near[index] as Part;
      // From a position to an offset in this row's file.
      const shift = row.start - offsetOf(row) + offsetOf(from) - position;
      const [low, high] = [Math.max(position, row.start - shift), Math.min(position + from.length, endOf(row) - shift)];
      if (low >= high) break;
      for (let next = firstAfter(moved, low, endOf); (moved[next]?.start ?? high) < high; next++) {
        const to = clip(moved[next] as Extent, low, high);
        if (to.start + shift > start) replacements.push(clip(row, start, to.start + shift));
        const old = clip(row, to.start + shift, endOf(to) + shift);
        replacements.push({ ...old, ...placeOf(to), ...chunkOf(!row.chunk || takesNewChunk(row) ? to : old) });
        start = endOf(old);
      }
    }
    if (replacements.length === 0) continue;
    if (start < endOf(row)) replacements.push(clip(row, start, endOf(row)));
    extents.repoint([row], replacements);
  }
}

export function joinNeighbours({ extents, epochs }: KeyList, stripe: number): void {
  const era = ({ born }: ExtentRow): number => Math.min(born, epochs.lastFrozen + 1);
  const chains: ExtentRow[][] = [];
  for (const row of extents.inStripe(stripe).sort((a, b) => a.ino - b.ino || a.died - b.died || a.start - b.start)) {
    const last = chains.at(-1)?.at(-1);
    const sameFile = last?.ino === row.ino && last.died === row.died && era(last) === era(row);
    if (sameFile && isContinuedBy(last, row)) chains.at(-1)?.push(row);
    else chains.push([row]);
  }
  for (const chain of chains) {
    const [first, last] = [chain[0] as ExtentRow, chain.at(-1) as ExtentRow];
    if (first !== last) extents.repoint(chain, [{ ...first, length: endOf(last) - first.start }]);
  }
}
