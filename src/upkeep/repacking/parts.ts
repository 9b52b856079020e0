import { clip, type ExtentRow, endOf, offsetOf, sourceOf } from '../../keylist/extent.js';

/**
 * Bytes that a repack moves. It lays all its parts end to end, and makes extents for that row as if it were one file,
 * since the versions of a real file overlap.
 */
export interface Part {
  /** One of the extents that have them. */
  readonly from: ExtentRow;
  /** Its offset in that row. */
  readonly position: number;
}

export function groupBy<Item, Key>(items: Iterable<Item>, keyOf: (item: Item) => Key): Map<Key, Item[]> {
  const groups = new Map<Key, Item[]>();
  for (const item of items) {
    const group = groups.get(keyOf(item));
    if (group) group.push(item);
    else groups.set(keyOf(item), [item]);
  }
  return groups;
}

/** Bytes that several extents share are moved once. The result is in the order of the files. */
export function partsOf(extents: readonly ExtentRow[]): Part[] {
  const distinct: ExtentRow[] = [];
  for (const group of groupBy(extents, sourceOf).values()) {
    let covered = 0;
    for (const extent of group.sort((a, b) => offsetOf(a) - offsetOf(b) || b.length - a.length)) {
      if (offsetOf(extent) + extent.length <= covered) continue;
      distinct.push(clip(extent, extent.start + Math.max(0, covered - offsetOf(extent)), endOf(extent)));
      covered = offsetOf(extent) + extent.length;
    }
  }
  let end = 0;
  return distinct
    .sort((a, b) => a.ino - b.ino || a.died - b.died || a.start - b.start)
    .map((from) => {
      end += from.length;
      return { from, position: end - from.length };
    });
}

/** The index of the first item that ends after the offset, in a list that is sorted and apart. */
export function firstAfter<Item>(items: readonly Item[], offset: number, endOfItem: (item: Item) => number): number {
  let [low, high] = [0, items.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (endOfItem(items[middle] as Item) <= offset) low = middle + 1;
    else high = middle;
  }
  return low;
}
