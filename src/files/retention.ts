import type { SnapshotInfo } from '../reports.js';

function dayOf(time: Date): number {
  return Date.UTC(time.getFullYear(), time.getMonth(), time.getDate()) / 86_400_000;
}

/** Numbers the periods of the local calendar. Day 0 was a Thursday, and weeks start on Monday. */
const PERIODS = {
  last: (_time, index) => index,
  hourly: (time) => time.getTime() - (time.getMinutes() * 60 + time.getSeconds()) * 1000 - time.getMilliseconds(),
  daily: dayOf,
  weekly: (time) => Math.floor((dayOf(time) + 3) / 7),
  monthly: (time) => time.getFullYear() * 12 + time.getMonth(),
  yearly: (time) => time.getFullYear(),
} satisfies Record<string, (time: Date, index: number) => number>;

export type RetentionRule = keyof typeof PERIODS;
export const RETENTION_RULES = Object.keys(PERIODS) as RetentionRule[];

/** How many snapshots each rule keeps. */
export type RetentionPolicy = Partial<Record<RetentionRule, number>>;

export interface Retention extends SnapshotInfo {
  /** Empty if the snapshot is to go. */
  keptBy: RetentionRule[];
}

/**
 * Each rule keeps the newest snapshot of each of its latest periods. Periods without a snapshot do not
 * count, so backups that have stopped do not age away. Returns the oldest first; of two made at the same
 * time, the later one in `snapshots` is the newer.
 */
export function applyRetention(snapshots: readonly SnapshotInfo[], policy: RetentionPolicy): Retention[] {
  const newestFirst = snapshots
    .map((snapshot): Retention => ({ ...snapshot, keptBy: [] }))
    .sort((a, b) => a.createdMs - b.createdMs)
    .reverse();
  for (const rule of RETENTION_RULES) {
    const seen = new Set<number>();
    for (const [index, snapshot] of newestFirst.entries()) {
      if (seen.size >= (policy[rule] ?? 0)) break;
      const period = PERIODS[rule](new Date(snapshot.createdMs), index);
      if (!seen.has(period)) snapshot.keptBy.push(rule);
      seen.add(period);
    }
  }
  return newestFirst.reverse();
}
