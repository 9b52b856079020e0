import type { KeyList } from '../keylist/keylist.js';
import { type Change, SHAPES } from '../keylist/schema.js';
import type { FrameRef } from './frames.js';
import type { Journal } from './journal.js';

/** A frame with `length` bytes of a stripe, from `at` on. */
export interface JournaledBytes extends FrameRef {
  readonly at: number;
  readonly length: number;
  readonly end?: number;
}

/** By stripe, in order. */
export type JournaledStripes = Map<number, JournaledBytes[]>;

/** Follows a replay that has met a frame of changes that it cannot read. */
export interface ReplayGuard {
  /** `guess` is what the frame seems to say. */
  noteLost(guess: Buffer | null): void;
  /** Is asked about each change after it. */
  isWanted(change: Change): boolean;
}

/** Brings the key-list up to the last commit in the journal, and returns the frames of each waiting stripe. */
export function replayJournal(keyList: KeyList, journal: Journal, guard: ReplayGuard): JournaledStripes {
  const stripes: JournaledStripes = new Map();
  const segments = [...keyList.segments.rows()];
  // A segment's row is in the journal only if the commit that would have begun it has failed.
  const isReplayed = ({ shape }: Change): boolean => shape !== SHAPES.segments;
  let isWanted = isReplayed;
  for (const segment of segments) {
    // The rows of older segments are in the key-list's file already.
    const hasRows = segment === segments.at(-1);
    let isBlank = hasRows && keyList.state.get('openedSegment') === segment.number;
    for (const found of journal.frames(segment)) {
      isBlank = false;
      if ('guess' in found) {
        // An opening frame says nothing.
        if (
          !hasRows ||
          (found.guess && (found.guess.stripe !== 0 || (found.position === 0 && found.guess.bytes.length === 0)))
        )
          continue;
        guard.noteLost(found.guess?.bytes ?? null);
        isWanted = (change) => isReplayed(change) && guard.isWanted(change);
      } else if (found.stripe !== 0) {
        const { stripe, at, bytes, position, end } = found;
        // An earlier scarfs used a stripe's id again if a crash kept its row from being committed.
        const frames = at === 0 ? [] : (stripes.get(stripe) ?? []);
        frames.push({ segment, position, end, at, length: bytes.length });
        stripes.set(stripe, frames);
      } else if (hasRows) keyList.replay(found.bytes, 'The journal', isWanted);
    }
    if (!isBlank) continue;
    journal.keepAside(segment);
    guard.noteLost(null);
  }
  keyList.load();
  for (const id of stripes.keys()) keyList.counters.stripe = Math.max(keyList.counters.stripe, id + 1);
  // The process may have died before it synced what was just replayed.
  for (const segment of segments.slice(-1)) journal.syncSegment(segment);
  return stripes;
}
