import { Documents } from './documents.js';

/**
 * A stream is a row of extents that belongs to a share and to no file. Its number stands where an inode's
 * would, and is negative. Its stripes hold nothing else, since the holder of a capability can read them.
 */
export const isStream = (owner: number): boolean => owner < 0;

export interface Share {
  /** In hex. */
  readonly key: string;
  /** For display. */
  readonly path: string;
  readonly createdMs: number;
  readonly sizeBytes: number;
  /** In base 64: the archive's digest and, if they fit in a pin, its blocks'. Absent if an earlier scarfs made it. */
  readonly digest?: string;
  readonly blockDigests?: string;
  /** The archive, and then the levels of its index. */
  readonly streams: readonly number[];
  /** The newest pin: its number on the trail, its record in base 64, and the first cut that holds it. */
  readonly edition: number;
  readonly record: string;
  readonly editionCut: number;
  /** False while the next edition is being made. */
  readonly indexed: boolean;
  /** The cut of the first stripe that was discarded since the newest edition was begun. */
  readonly movedCut: number | null;
  /** The same for the edition that is in the pool, until the newest has replaced it there. */
  readonly heldCut: number | null;
  /** The holders that are known to have the newest pin. */
  readonly pinnedOn: readonly number[];
}

/** By the share's id. */
export class ShareList extends Documents<Record<string, Share>> {
  all(): [id: string, share: Share][] {
    return this.names().map((id) => [id, this.require(id)]);
  }

  /** Does nothing if the share has ended. */
  update(id: string, changes: Partial<Share>, reach: 'pool' | 'chore' | 'quiet'): void {
    const share = this.get(id);
    if (share) this.set(id, { ...share, ...changes }, reach);
  }

  noteDiscarded(stream: number, cut: number): void {
    for (const [id, { streams, movedCut }] of this.all())
      if (movedCut === null && streams.includes(stream)) this.update(id, { movedCut: cut }, 'chore');
  }

  /** Garbage of later cuts may be what a share's pin in the pool still points to. */
  lastReleasedCut(): number {
    let first = Number.POSITIVE_INFINITY;
    for (const [, { movedCut, heldCut }] of this.all()) first = Math.min(first, movedCut ?? first, heldCut ?? first);
    return first - 1;
  }
}
