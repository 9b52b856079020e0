/** Between two checkpoints the replica only grows: a cut's bytes begin with those of the cut before it. */

import { ScarfsError } from '../../errors.js';
import type { KeyList } from '../../keylist/keylist.js';
import { ANYWHERE, OF_REPLICA } from '../../keylist/queues.js';
import type { Change } from '../../keylist/schema.js';
import type { BlobSource } from '../blob.js';
import { readBlob } from '../blob.js';
import type { Cut, Segment } from '../head.js';
import { runOf } from '../lineage.js';
import { noteSpare, stripeNoter } from '../recovery/load.js';

export interface Deltas {
  readonly bytes: Buffer;
  /** Those that the key-list has once it has these. */
  readonly segments: readonly Segment[];
  readonly noters: readonly { save(): void }[];
}

/** The next changes on the way from `own` to `cut`. Null if the one does not begin with the other. */
export async function fetchDeltas(
  keyList: KeyList,
  source: BlobSource,
  own: Cut,
  cut: Cut,
  stepBytes: number,
): Promise<Deltas | null> {
  if (own.segments.length === 0 && cut.segments.length > 0) return null;
  if (!own.segments.every(({ iv }, index) => cut.segments[index]?.iv.equals(iv))) return null;
  const [segments, noters, parts] = [[...own.segments], [] as Deltas['noters'][number][], [] as Buffer[]];
  let sizeBytes = 0;
  for (const segment of cut.segments.slice(segments.length)) {
    if (sizeBytes > 0 && sizeBytes + segment.sizeBytes > stepBytes) break;
    const noter = stripeNoter(keyList, segment, Math.max(0, cut.floor - 1));
    for await (const bytes of readBlob(source, segment, noter.note, segment.copies?.spare)) parts.push(bytes);
    await noteSpare(source, segment, noter.note);
    sizeBytes += segment.sizeBytes;
    segments.push(segment);
    noters.push(noter);
  }
  const bytes = Buffer.concat(segments.length === cut.segments.length ? [...parts, cut.tail] : parts);
  if (!bytes.subarray(0, own.tail.length).equals(own.tail)) return null;
  return { bytes: bytes.subarray(own.tail.length), segments, noters };
}

/** Returns the cut that the key-list is then at: `cut`, or one on the way. What this home has numbered makes way first. */
export function applyDeltas(keyList: KeyList, deltas: Deltas, cut: Cut, onChange: (change: Change) => void): Cut {
  const { counters, garbage, holders, state, stripes } = keyList;
  const ofReplica = [...stripes.ofReplica()];
  for (const stripe of ofReplica) stripes.remove(stripe);
  for (const { id } of holders.rows('id > ?', state.require('mirror').holders)) holders.remove([id], 'home');
  const owed = [...garbage.after(ANYWHERE, state.require('confirmed').cut)].filter(({ dueMs }) => dueMs === OF_REPLICA);
  const rest = keyList.replay(deltas.bytes, 'The replica', (change) => {
    if (!change.shape.local) onChange(change);
    return !change.shape.local;
  });
  if (rest.length > 0) throw new ScarfsError('damaged', 'The replica is damaged: it ends inside a row.');
  keyList.load();
  // Every segment ends where a cut did.
  const [{ segments }, number] = [deltas, counters.cut];
  const isWhole = segments.length === cut.segments.length;
  counters.cut = Math.max(counters.cut, cut.number + 1);
  // If this home takes over, the replica's units must outlast the cut that needs them.
  for (const row of owed) garbage.add({ ...row, cut: counters.cut });
  for (const stripe of ofReplica) stripes.put({ ...stripe, id: counters.stripe++ });
  for (const noter of deltas.noters) noter.save();
  return isWhole ? cut : { run: runOf(keyList, number) ?? '', number, floor: 0, segments, tail: Buffer.alloc(0) };
}
