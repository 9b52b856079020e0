import type { RetentionPolicy } from '../../files/retention.js';
import type { Drive } from '../../volume/drive-api.js';
import { realWorld, scheduleClock } from '../../world.js';
import { describeFault, type Log } from './log.js';
import { waitUntil } from './schedule.js';

const THINNING: RetentionPolicy = { last: 12, hourly: 24, daily: 7, weekly: 4 };

interface Schedule {
  everyMs: number;
  keepLast?: number;
  log: Log;
  signal: AbortSignal;
}

/** Runs until the signal aborts. It counts from the last such snapshot, or a volume mounted for short spells would get none. */
export async function snapshotOnSchedule(drive: Drive, { everyMs, keepLast, log, signal }: Schedule): Promise<void> {
  const clockMs = scheduleClock(realWorld);
  const keep = keepLast === undefined ? THINNING : { last: keepLast };
  const lastMs = drive.listSnapshots().findLast(({ automatic }) => automatic)?.createdMs ?? 0;
  for (
    let dueMs = Math.min(lastMs, clockMs()) + everyMs;
    await waitUntil(dueMs, clockMs, signal);
    dueMs = clockMs() + everyMs
  ) {
    await drive.snapshotIfChanged(keep, { signal }).catch((error: unknown) => {
      if (!signal.aborted) log(`The scheduled snapshot failed: ${describeFault(error)}`);
    });
  }
}
