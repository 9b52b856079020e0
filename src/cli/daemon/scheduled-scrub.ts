import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Drive } from '../../volume/drive-api.js';
import type { ScrubRequest } from '../../volume/scrub-scopes.js';
import { realWorld, scheduleClock } from '../../world.js';
import type { Alerts } from '../alerts/alert.js';
import { describeScrub } from '../alerts/scrub-alert.js';
import { EXIT, EXIT_FOR_HEALTH } from '../output/exit.js';
import type { Log } from './log.js';
import { describeFault } from './log.js';
import { waitUntil } from './schedule.js';

interface Schedule {
  home: string;
  everyMs: number;
  request: ScrubRequest;
  log: Log;
  alerts(): Alerts | null;
  signal: AbortSignal;
}

async function scrubAndTell(drive: Drive, { request, log, alerts, signal }: Schedule): Promise<void> {
  try {
    const report = await drive.scrub(request, { signal });
    const outcome = describeScrub(report);
    log(outcome.message);
    await alerts()?.send({ event: 'scrub', exitStatus: EXIT_FOR_HEALTH[report.health], ...outcome });
    await alerts()?.noteHealth(await drive.status());
  } catch (error) {
    if (signal.aborted) return;
    const message = `The scheduled scrub failed: ${describeFault(error)}`;
    log(message);
    await alerts()?.send({ event: 'scrub', exitStatus: EXIT.failed, message });
  }
}

/** Runs until the signal aborts. The time is kept in the home, or a volume mounted daily would never be due. */
export async function scrubOnSchedule(drive: Drive, schedule: Schedule): Promise<void> {
  const { home, everyMs, request, signal } = schedule;
  const [path, clockMs] = [join(home, request.quick ? 'last-quick-scrub' : 'last-scrub'), scheduleClock(realWorld)];
  const restart = async (): Promise<number> => {
    await writeFile(path, `${new Date(clockMs()).toISOString()}\n`, { mode: 0o600 }).catch(() => {});
    return clockMs() + everyMs;
  };
  const lastMs = Date.parse((await readFile(path, 'utf8').catch(() => '')).trim());
  // A time in the future was taken from a wrong clock, and says nothing of when the last scrub was.
  let dueMs = Number.isNaN(lastMs) ? await restart() : lastMs > clockMs() ? 0 : lastMs + everyMs;
  while (await waitUntil(dueMs, clockMs, signal)) {
    await scrubAndTell(drive, schedule);
    if (!signal.aborted) dueMs = await restart();
  }
}
