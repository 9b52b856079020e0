/** How often a remote store is asked something on nobody's behalf. Each request may be billed. */

/** A poll takes two or three requests: the label, the fence and, of a peer, its room. */
export const IDLE_POLL_MS = 30 * 60_000;
/** The part of its absence so far that a store is left alone for. */
const PATIENCE = 1 / 4;

export interface PollTimes {
  readonly nowMs: number;
  readonly askedMs: number;
  /** When the volume was last in use. */
  readonly usedMs: number;
  /** Since when the store has been failing, if it has. */
  readonly failingSinceMs?: number | null;
}

/** Whether a poll that is due can wait, since nobody has used the volume after the last. */
export function canWait({ nowMs, askedMs, usedMs, failingSinceMs = null }: PollTimes): boolean {
  const waitMs = failingSinceMs === null ? IDLE_POLL_MS : Math.min(IDLE_POLL_MS, PATIENCE * (askedMs - failingSinceMs));
  return usedMs < askedMs && nowMs - askedMs < waitMs;
}
