import { type JudgedSnapshot, oldestFirst } from './snapshot-order.js';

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

/** How many snapshots each rule keeps. `withinMs` keeps all that are at most that much older than the newest. */
export type RetentionPolicy = Partial<Record<RetentionRule | 'withinMs', number>>;

export function keepsAny(policy: RetentionPolicy): boolean {
  return Object.values(policy).some((amount) => amount > 0);
}

export interface Retention extends JudgedSnapshot {
  /** Empty if the snapshot is to go. */
  keptBy: (RetentionRule | 'within' | 'kept')[];
}

/** Those that do not count are kept as they are met, and take nobody's place. */
function keptByRule(
  rule: RetentionRule,
  count: number,
  newestFirst: readonly JudgedSnapshot[],
  counts: (snapshot: JudgedSnapshot) => boolean,
): Set<JudgedSnapshot> {
  const [seen, kept] = [new Set<number>(), new Set<JudgedSnapshot>()];
  for (const [index, snapshot] of newestFirst.entries()) {
    if (seen.size >= count) break;
    const period = PERIODS[rule](new Date(snapshot.createdMs), index);
    if (!counts(snapshot) || !seen.has(period)) kept.add(snapshot);
    if (counts(snapshot)) seen.add(period);
  }
  return kept;
}

/**
 * The time from which `withinMs` keeps all. A gap longer than that may be a clock that has jumped ahead, so it does not
 * count until the snapshots after it span as long.
 */
function startOfWindow(latestFirst: readonly number[], withinMs: number): number {
  const startMs = (latestFirst[0] ?? Number.NEGATIVE_INFINITY) - withinMs;
  const outside = latestFirst.findIndex((timeMs) => timeMs < startMs);
  const [afterMs = 0, beforeMs = 0] = outside > 0 ? latestFirst.slice(outside - 1) : [];
  return afterMs - beforeMs > withinMs ? beforeMs - withinMs : startMs;
}

/**
 * Each rule keeps the newest snapshot of each of its latest periods. Periods without a snapshot do not
 * count, so backups that have stopped do not age away. Returns the oldest first; of two made at the same
 * time, the later one in `snapshots` is the newer.
 *
 * A snapshot dated after `nowMs` displaces none, nor does one of doubtful date in a rule that goes by dates. A rule
 * keeps such a snapshot until it has its count of later ones, and for as long as it would if the date were right.
 * While the clock may have jumped ahead, a rule that goes by dates also keeps what it kept before.
 */
export function applyRetention(
  snapshots: readonly JudgedSnapshot[],
  policy: RetentionPolicy,
  nowMs = Date.now(),
): Retention[] {
  const plan = oldestFirst(snapshots.map((snapshot): Retention => ({ ...snapshot, keptBy: [] })));
  const isPast = ({ createdMs }: JudgedSnapshot): boolean => createdMs <= nowMs;
  const latestDateFirst = plan
    .filter(isPast)
    .sort((a, b) => a.createdMs - b.createdMs)
    .reverse();
  const beforeJump = latestDateFirst.filter(({ precedesJump }) => precedesJump);
  for (const rule of RETENTION_RULES) {
    const count = policy[rule] ?? 0;
    const isDoubted = ({ orderMs }: JudgedSnapshot): boolean => rule !== 'last' && orderMs !== undefined;
    const byOrder = keptByRule(rule, count, plan.toReversed(), (one) => isPast(one) && !isDoubted(one));
    const byDate = keptByRule(rule, count, latestDateFirst, isPast);
    const asBefore = keptByRule(rule, rule === 'last' ? 0 : count, beforeJump, isPast);
    for (const one of plan)
      if (byOrder.has(one) || asBefore.has(one) || (isDoubted(one) && byDate.has(one))) one.keptBy.push(rule);
  }
  const trusted = latestDateFirst.filter(({ orderMs }) => orderMs === undefined).map(({ createdMs }) => createdMs);
  const startMs = startOfWindow(trusted, policy.withinMs ?? 0);
  for (const one of plan) {
    const timeMs = Math.max(one.createdMs, one.orderMs ?? one.createdMs);
    if (policy.withinMs && timeMs >= startMs) one.keptBy.push('within');
    if (one.kept) one.keptBy.push('kept');
  }
  return plan;
}

/** The snapshots that a mount makes are judged apart. It prunes them itself, so none may take the place of another. */
export function planPruning(
  snapshots: readonly JudgedSnapshot[],
  policy: RetentionPolicy,
  nowMs = Date.now(),
): Retention[] {
  const groups = [false, true].map((isAutomatic) =>
    snapshots.filter(({ automatic = false }) => automatic === isAutomatic),
  );
  return oldestFirst(groups.flatMap((group) => applyRetention(group, policy, nowMs)));
}
