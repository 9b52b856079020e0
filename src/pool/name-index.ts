import type { Listing, Token } from '../../stores/store.js';
import { objectName } from '../../stores/store.js';

/** The start of a name. At 52 bits a clash is too rare to matter, and only makes a name count as known or as listed. */
const prefixOf = (name: string): number => Number.parseInt(name.slice(0, 13), 16);

/** The names of millions of objects, in eight bytes each. */
export class NameIndex {
  private added: number[] = [];
  private sorted = new Float64Array();

  get size(): number {
    return this.sorted.length + this.added.length;
  }

  /** All must be added before the first is looked up. */
  add(tokens: readonly Token[]): void {
    for (const token of tokens) this.added.push(prefixOf(objectName(token)));
  }

  /** A number below `size`, or -1. */
  indexOf(name: string): number {
    if (this.added.length > 0) [this.sorted, this.added] = [Float64Array.from(this.added).sort(), []];
    const [{ sorted }, prefix] = [this, prefixOf(name)];
    let [low, high] = [0, sorted.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((sorted[middle] as number) < prefix) low = middle + 1;
      else high = middle;
    }
    return sorted[low] === prefix ? low : -1;
  }

  /** By index, which are listed and not cut short. Only what is expected is kept, so a listing cannot use up the memory. */
  async findIn(listing: Listing, unitSizeBytes: number, signal?: AbortSignal): Promise<Uint8Array> {
    const listed = new Uint8Array(this.size);
    for await (const page of listing.names(unitSizeBytes)) {
      signal?.throwIfAborted();
      for (const index of page.map((name) => this.indexOf(name))) if (index >= 0) listed[index] = 1;
    }
    return listed;
  }
}
