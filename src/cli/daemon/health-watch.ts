import type { Drive } from '../../volume/drive-api.js';
import { realWorld, scheduleClock } from '../../world.js';
import type { Alerts } from '../alerts/alert.js';
import { describeFault, type Log } from './log.js';
import { waitUntil } from './schedule.js';

const GLANCE_MS = 2000;
/** A status may read from every store. Without a sign of change, one is taken only this often. */
const STATUS_MS = 10 * 60_000;

/** Runs until the signal aborts. `alerts` is asked each time, since a command may be set while the drive is mounted. */
export async function watchHealth(
  drive: Drive,
  alerts: () => Alerts | null,
  log: Log,
  signal: AbortSignal,
): Promise<void> {
  const clockMs = scheduleClock(realWorld);
  let [seen, dueMs, unsafeWaitMs] = ['', 0, GLANCE_MS];
  while (await waitUntil(clockMs() + GLANCE_MS, clockMs, signal)) {
    const glance = drive.glance();
    if (glance === seen && clockMs() < dueMs) continue;
    unsafeWaitMs = glance === seen ? Math.min(2 * unsafeWaitMs, STATUS_MS) : GLANCE_MS;
    [seen, dueMs] = [glance, clockMs() + STATUS_MS];
    try {
      const listener = alerts();
      const status = listener && (await drive.routineStatus());
      // A store that is back needs a while to be made whole, and gives no sign when it is.
      if (status && status.health !== 'safe') dueMs = clockMs() + unsafeWaitMs;
      if (status && !signal.aborted) await listener.noteHealth(status);
    } catch (error) {
      if (!signal.aborted) log(`The health cannot be checked: ${describeFault(error)}`);
    }
  }
}
