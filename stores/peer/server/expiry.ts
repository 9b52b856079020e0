/** The wall clock may differ from the steady one by this much between two looks, and not count as set. */
const JUMP_MS = 5000;
const LONGEST_DOUBT_MS = 3_600_000;
const LONGEST_PAUSE_MS = 600_000;

/** Says when to remove what is kept. A clock that has just been set may be wrong, and what it removes is gone for good. */
export class Expiry {
  private offsetMs = Number.NaN;
  private calmSinceMs = 0;
  private lastMs = Number.NEGATIVE_INFINITY;

  /** To be asked every few seconds. */
  isDue(keptForMs: number, wallMs: number, steadyMs: number): boolean {
    const offsetMs = wallMs - steadyMs;
    if (!(Math.abs(offsetMs - this.offsetMs) <= JUMP_MS)) this.calmSinceMs = steadyMs;
    this.offsetMs = offsetMs;
    if (steadyMs - this.calmSinceMs < Math.min(keptForMs, LONGEST_DOUBT_MS)) return false;
    if (steadyMs - this.lastMs < Math.min(keptForMs / 10 || LONGEST_PAUSE_MS, LONGEST_PAUSE_MS)) return false;
    this.lastMs = steadyMs;
    return true;
  }
}
