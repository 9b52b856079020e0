/** Which snapshots' times can be believed, given the order in which they were made. */
import type { SnapshotInfo } from '../reports.js';

export interface JudgedSnapshot extends SnapshotInfo {
  /** Present if the clock may have been wrong when it was made: the time by which it is put in order. */
  orderMs?: number;
  /** Present if it was made before a recent gap so unusual that the clock may have jumped ahead. */
  precedesJump?: true;
}

const WEEK_MS = 7 * 86_400_000;

/** For each value, the length of the longest run that ends with it and never falls. Values may be left out of a run. */
function runLengths(values: readonly number[]): number[] {
  const lowestEnds: number[] = [];
  return values.map((value) => {
    let [low, high] = [0, lowestEnds.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((lowestEnds[middle] as number) <= value) low = middle + 1;
      else high = middle;
    }
    lowestEnds[low] = value;
    return low + 1;
  });
}

/** Those that are in every longest run of rising times. Where two accounts are as good, neither is believed. */
function consistent<Snapshot extends SnapshotInfo>(snapshots: readonly Snapshot[]): Set<Snapshot> {
  const upTo = runLengths(snapshots.map(({ createdMs }) => createdMs));
  const onFrom = runLengths(snapshots.map(({ createdMs }) => -createdMs).reverse()).reverse();
  const longest = upTo.reduce((a, b) => Math.max(a, b), 0);
  const onlyAtPlace = new Map<number, Snapshot | null>();
  for (const [index, snapshot] of snapshots.entries()) {
    const [place = 0, rest = 0] = [upTo[index], onFrom[index]];
    if (place + rest - 1 === longest) onlyAtPlace.set(place, onlyAtPlace.has(place) ? null : snapshot);
  }
  return new Set([...onlyAtPlace.values()].flatMap((snapshot) => snapshot ?? []));
}

/**
 * Takes them in order. The last before a gap of more than a week, and of more than twice the gap before it. The gap is
 * believed once the snapshots after it span a week.
 */
function lastBeforeJump<Snapshot extends SnapshotInfo>(snapshots: readonly Snapshot[]): Snapshot | undefined {
  const sinceMs = (snapshots.at(-1)?.createdMs ?? 0) - WEEK_MS;
  const index = snapshots.findLastIndex(({ createdMs }) => createdMs < sinceMs);
  const [earlier, last, next] = [snapshots[index - 1], snapshots[index], snapshots[index + 1]];
  if (!last || !next) return undefined;
  const usualMs = last.createdMs - (earlier ?? last).createdMs;
  return next.createdMs - last.createdMs > Math.max(WEEK_MS, 2 * usualMs) ? last : undefined;
}

/** Takes and gives them in the order of making. A time that was given on purpose, and not `byClock`, stands as it is. */
export function judgeTimes(made: readonly (SnapshotInfo & { byClock: boolean })[], nowMs: number): JudgedSnapshot[] {
  const believed = consistent(made.filter(({ byClock, createdMs }) => byClock && createdMs <= nowMs));
  const jumpMs =
    lastBeforeJump(made.filter((snapshot) => believed.has(snapshot)))?.createdMs ?? Number.NEGATIVE_INFINITY;
  let nextMs = nowMs;
  return made
    .toReversed()
    .map((snapshot): JudgedSnapshot => {
      const { name, createdMs, byClock } = snapshot;
      if (believed.has(snapshot)) nextMs = createdMs;
      else if (byClock) return { name, createdMs, orderMs: nextMs };
      return { name, createdMs, ...(createdMs <= jumpMs && { precedesJump: true }) };
    })
    .reverse();
}

/** Takes them in the order of making, which decides between equal times. */
export function oldestFirst<Snapshot extends JudgedSnapshot>(snapshots: readonly Snapshot[]): Snapshot[] {
  return snapshots.toSorted((a, b) => (a.orderMs ?? a.createdMs) - (b.orderMs ?? b.createdMs));
}
