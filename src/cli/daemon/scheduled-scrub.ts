import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Drive } from '../../volume/drive-api.js';
import { counted } from '../output/figures.js';
import { describeFault, type Log } from './log.js';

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
  const path = join(home, 'last-scrub');
  const restart = async (): Promise<number> => {
    await writeFile(path, `${new Date().toISOString()}\n`, { mode: 0o600 }).catch(() => {});
    return Date.now();
  };
  let lastMs = Date.parse((await readFile(path, 'utf8').catch(() => '')).trim());
  if (!(lastMs <= Date.now())) lastMs = await restart();
  while (!signal.aborted) {
    const dueInMs = lastMs + everyMs - Date.now();
    if (dueInMs > 0) {
      await sleep(Math.min(dueInMs, CHECK_MS), undefined, { signal }).catch(() => {});
      continue;
    }
    try {
      const report = await drive.scrub({ repair }, { signal });
      log(
        `Scrub: ${report.health}; ${counted(report.badUnits, 'bad unit')}, ` +
          `${counted(report.repairedStripes, 'stripe')} repaired, ${counted(report.lost.length, 'file')} lost.`,
      );
    } catch (error) {
      if (!signal.aborted) log(`The scheduled scrub failed: ${describeFault(error)}`);
    }
    if (!signal.aborted) lastMs = await restart();
  }
}
