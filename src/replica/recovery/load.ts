/** Reads one cut of the replica into a draft of the key-list. */

import { maskWithLocationKey, tokenChain } from '../../codec/keys.js';
import { isKind, ScarfsError } from '../../errors.js';
import type { Job } from '../../job.js';
import { readChanges } from '../../keylist/compressed-changes.js';
import type { KeyList } from '../../keylist/keylist.js';
import { ANYWHERE, OF_REPLICA } from '../../keylist/queues.js';
import { type Change, rowOf, SHAPES } from '../../keylist/schema.js';
import type { Stripe } from '../../keylist/stripes.js';
import { Role, stripeOf } from '../../keylist/stripes.js';
import type { BlobRef, BlobSource } from '../blob.js';
import { readBlob, readIndex } from '../blob.js';
import type { Cut, Segment } from '../head.js';
import { runOf } from '../lineage.js';

const COMMIT_EVERY_BYTES = 8 * 1024 * 1024;

/** Nothing records the replica's own stripes, so they are noted as they are met. The next cut replaces them all. */
export function stripeNoter(
  keyList: KeyList,
  { id: owner, copies }: Segment,
  draw: number,
): { note(ref: BlobRef, iv: Buffer): void; save(): void } {
  const met = new Map<string, [BlobRef, Buffer]>();
  return {
    note: (ref, iv) => met.set(iv.toString('hex'), [ref, Buffer.from(iv)]),
    save() {
      const { counters, garbage, stripes } = keyList;
      for (const [{ k, n, locationKey, links }, iv] of met.values()) {
        for (const token of tokenChain(maskWithLocationKey(locationKey, iv), links))
          garbage.add({ holder: ANYWHERE, token, cut: counters.cut, dueMs: OF_REPLICA });
        const placement = { k, n, locationKey, iv, draw, holders: copies?.holders.slice(0, n) ?? [] };
        if (copies)
          stripes.put({ ...placement, id: counters.stripe++, role: Role.replica, owner, sizeBytes: 0, writtenMs: 0 });
      }
    },
  };
}

/** A spare that cannot be read is no loss. */
export async function noteSpare(
  source: BlobSource,
  { copies }: Segment,
  note: (ref: BlobRef, iv: Buffer) => void,
): Promise<void> {
  if (copies)
    await readIndex(source, copies.spare, note).catch(
      (error: unknown) => isKind(error, 'unreadable') || Promise.reject(error),
    );
}

/**
 * The next cut is numbered above `topCut`. If a segment cannot be read, `onShorter` is given the cut that those before
 * it make up, if there are any, before this throws.
 */
export async function loadCut(
  keyList: KeyList,
  party: BlobSource,
  cut: Cut,
  topCut: number,
  { onProgress, signal }: Job,
  onShorter: (cut: Cut) => void,
): Promise<void> {
  const { database } = keyList;
  const total = cut.segments.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0);
  if (total >= COMMIT_EVERY_BYTES) database.beginFilling();
  const noters = cut.segments.map((segment) => stripeNoter(keyList, segment, Math.max(0, cut.floor - 1)));
  let [done, committed] = [0, 0];
  let rest: Buffer = Buffer.alloc(0);
  let shorter: Cut | undefined;
  for (const [index, segment] of cut.segments.entries()) {
    const { note } = noters[index] as (typeof noters)[number];
    try {
      for await (const bytes of readBlob(party, segment, note, segment.copies?.spare)) {
        signal?.throwIfAborted();
        rest = keyList.replay(Buffer.concat([rest, bytes]), 'The replica');
        done += bytes.length;
        onProgress?.({ task: 'Reading the key-list', done, total, unit: 'bytes' });
        if (done - committed < COMMIT_EVERY_BYTES) continue;
        database.commit();
        committed = done;
      }
    } catch (error) {
      if (shorter && isKind(error, 'unreadable')) onShorter(shorter);
      throw error;
    }
    await noteSpare(party, segment, note);
    // Every segment ends where a cut did.
    keyList.load();
    const number = keyList.counters.cut;
    shorter = {
      run: runOf(keyList, number) ?? '',
      number,
      floor: 0,
      segments: cut.segments.slice(0, index + 1),
      tail: Buffer.alloc(0),
    };
  }
  if (keyList.replay(Buffer.concat([rest, cut.tail]), 'The replica').length > 0) {
    throw new ScarfsError('damaged', 'The replica is damaged: it ends inside a row.');
  }
  if (database.isFilling) database.endFilling();
  keyList.load();
  keyList.counters.cut = Math.max(keyList.counters.cut, topCut + 1);
  for (const noter of noters) noter.save();
}

/** Hands on every change that a cut is made of, and tells `onStripe` of each stripe that holds them. */
export async function scanCut(
  party: BlobSource,
  { segments, tail }: Cut,
  onChange: (change: Change) => void,
  onStripe: (ref: BlobRef, iv: Buffer) => void = () => undefined,
): Promise<void> {
  let rest: Buffer = Buffer.alloc(0);
  const take = (bytes: Buffer): void => {
    rest = readChanges(Buffer.concat([rest, bytes]), 'The replica', onChange);
  };
  for (const segment of segments)
    for await (const bytes of readBlob(party, segment, onStripe, segment.copies?.spare)) take(bytes);
  take(tail);
}

/** The rows that a cut has for these stripes. */
export async function stripesIn(party: BlobSource, cut: Cut, ids: ReadonlySet<number>): Promise<Stripe[]> {
  const stripes = new Map<number, Stripe>();
  await scanCut(party, cut, (change) => {
    const id = change.cells[0] as number;
    if (change.shape === SHAPES.stripes && !change.removes && ids.has(id)) stripes.set(id, stripeOf(rowOf(change)));
  });
  return [...stripes.values()];
}
