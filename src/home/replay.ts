import type { KeyList } from '../keylist/keylist.js';
import type { FrameRef, Journal } from './journal.js';

export type JournaledStripes = Map<number, { frames: FrameRef[]; sizeBytes: number }>;

/** Brings the key-list up to the last commit in the journal, and returns the frames of each waiting stripe. */
export function replayJournal(keyList: KeyList, journal: Journal): JournaledStripes {
  const stripes: JournaledStripes = new Map();
  const segments = [...keyList.segments.rows()];
  for (const segment of segments) {
    for (const { stripe, at, bytes, position } of journal.frames(segment)) {
      if (stripe === 0) {
        // The rows of older segments are in the key-list's file already.
        if (segment === segments.at(-1)) keyList.replay(bytes, 'The journal');
        continue;
      }
      const known = stripes.get(stripe) ?? { frames: [], sizeBytes: 0 };
      // A stripe's id is used again if a crash kept its row from being committed.
      if (at === 0) Object.assign(known, { frames: [], sizeBytes: 0 });
      if (at !== known.sizeBytes) continue;
      known.frames.push({ segment, position });
      known.sizeBytes += bytes.length;
      stripes.set(stripe, known);
    }
  }
  keyList.load();
  // The process may have died before it synced what was just replayed.
  for (const segment of segments.slice(-1)) journal.syncSegment(segment);
  return stripes;
}
