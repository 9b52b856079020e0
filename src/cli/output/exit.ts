import { spawn } from 'node:child_process';
import type { Health } from '../../reports.js';

export const EXIT = { fine: 0, failed: 1, usage: 2, degraded: 3, unreadable: 4, interrupted: 130 } as const;

export const EXIT_FOR_HEALTH: Record<Health, number> = {
  safe: EXIT.fine,
  degraded: EXIT.degraded,
  unreadable: EXIT.unreadable,
};

/** Kills the process that started it, unless that one ends first and so closes the pipe. */
const WATCHDOG = '(sleep 3; kill -KILL "$1") & read -r _; kill "$!"';

/**
 * Ends the process with `process.exitCode` if it has not ended by itself after `graceMs`. Node joins
 * its thread pool on the way out, which never finishes while a thread waits for a hung disk.
 */
export function exitSoon(graceMs = 500): void {
  const exit = (): never => {
    const watchdog = spawn('/bin/sh', ['-c', WATCHDOG, 'watchdog', String(process.pid)], {
      stdio: ['pipe', 'ignore', 'ignore'],
      cwd: '/',
    });
    watchdog.on('error', () => {});
    process.exit();
  };
  if (graceMs === 0) exit();
  setTimeout(exit, graceMs).unref();
}
