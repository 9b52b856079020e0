/** The snapshots that a user sees, and what they are called. */
import type { KeyList } from '../keylist/keylist.js';
import type { SnapshotRow } from '../keylist/versions.js';
import { type JudgedSnapshot, judgeTimes, oldestFirst } from './snapshot-order.js';

export const LATEST = 'latest';

/** The date and time in the local zone, such as `2026-03-01_183000`. */
export function nameForTime(timeMs: number): string {
  const shifted = new Date(timeMs - new Date(timeMs).getTimezoneOffset() * 60_000);
  return shifted.toISOString().slice(0, 19).replace('T', '_').replaceAll(':', '');
}

/** The replica does not say whether a time was given or read from the clock, but a given one is mostly a whole second. */
export function looksGiven(createdMs: number): boolean {
  return Math.floor(createdMs) % 1000 === 0;
}

/** In the order of making. */
export function listSnapshots({ state, settings, epochs }: KeyList, nowMs: number): JudgedSnapshot[] {
  const exceptions = new Set(state.get('timeExceptions'));
  const [kept, automatic] = [new Set(settings.get('keptSnapshots')), new Set(settings.get('automaticSnapshots'))];
  const rows = epochs.named;
  const made = rows.map(({ name, createdMs }) => ({
    name,
    createdMs,
    byClock: looksGiven(createdMs) === exceptions.has(createdMs),
  }));
  return judgeTimes(made, nowMs).map((snapshot, index) => {
    const { epoch } = rows[index] as SnapshotRow;
    return { ...snapshot, ...(kept.has(epoch) && { kept: true }), ...(automatic.has(epoch) && { automatic: true }) };
  });
}

export function rowsOldestFirst(keyList: KeyList, nowMs: number): (SnapshotRow & JudgedSnapshot)[] {
  const rows = keyList.epochs.named;
  return oldestFirst(listSnapshots(keyList, nowMs).map((one, index) => ({ ...one, ...(rows[index] as SnapshotRow) })));
}

/** One that was given a time in the future counts only if there is no other. */
export function latestSnapshot(keyList: KeyList, nowMs: number): SnapshotRow | undefined {
  const rows = rowsOldestFirst(keyList, nowMs);
  return rows.findLast(({ createdMs, orderMs = createdMs }) => orderMs <= nowMs) ?? rows.at(-1);
}
