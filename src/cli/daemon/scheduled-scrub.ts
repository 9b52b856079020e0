import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Drive } from '../../volume/drive-api.js';
import { realWorld, scheduleClock } from '../../world.js';
import { counted } from '../output/figures.js';
import type { Log } from './log.js';
import { describeFault } from './log.js';

/** Timers stand still while a machine sleeps, so the clock is looked at this often. */
const CHECK_MS = 60_000;

interface Schedule {
  home: string;
  everyMs: number;
  repair: boolean;
  log: Log;
  signal: AbortSignal;
}

/** Runs until the signal aborts. The time is kept in the home, or a volume mounted daily would never be due. */
export async function scrubOnSchedule(drive: Drive, { home, everyMs, repair, log, signal }: Schedule): Promise<void> {
  const [path, clockMs] = [join(home, 'last-scrub'), scheduleClock(realWorld)];
  const restart = async (): Promise<number> => {
    await writeFile(path, `${new Date(clockMs()).toISOString()}\n`, { mode: 0o600 }).catch(() => {});
    return clockMs() + everyMs;
  };
  const lastMs = Date.parse((await readFile(path, 'utf8').catch(() => '')).trim());
  // A time in the future was taken from a wrong clock, and says nothing of when the last scrub was.
  let dueMs = Number.isNaN(lastMs) ? await restart() : lastMs > clockMs() ? 0 : lastMs + everyMs;
  while (!signal.aborted) {
    if (dueMs > clockMs()) {
      await sleep(Math.min(dueMs - clockMs(), CHECK_MS), undefined, { signal }).catch(() => {});
      continue;
    }
    try {
      const report = await drive.scrub({ repair }, { signal });
      const unchecked =
        report.uncheckedUnits > 0 ? ` ${counted(report.uncheckedUnits, 'unit')} could not be checked.` : '';
      log(
        `Scrub: ${report.health}; ${counted(report.badUnits, 'bad unit')}, ` +
          `${counted(report.repairedStripes, 'stripe')} repaired, ${counted(report.lost.length, 'file')} lost.${unchecked}`,
      );
    } catch (error) {
      if (!signal.aborted) log(`The scheduled scrub failed: ${describeFault(error)}`);
    }
    if (!signal.aborted) dueMs = await restart();
  }
}
