import { appendFileSync, renameSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { ScarfsError } from '../../errors.js';
import { printable } from '../output/terminal.js';

const MAX_LOG_BYTES = 512 * 1024;
const MAX_LINE_LENGTH = 2000;
const REPEAT_AFTER_MS = 60_000;
const MAX_FRAMES = 6;

export type Log = (message: string) => void;

/** Appends to `daemon.log`, and keeps one older log beside it. A message that repeats is written once a minute. */
export function openLog(home: string, echo: Log = () => {}): Log {
  const path = join(home, 'daemon.log');
  let last = { message: '', atMs: 0 };
  return (message) => {
    if (message === last.message && Date.now() - last.atMs < REPEAT_AFTER_MS) return;
    last = { message, atMs: Date.now() };
    echo(message);
    try {
      if ((statSync(path, { throwIfNoEntry: false })?.size ?? 0) > MAX_LOG_BYTES) renameSync(path, `${path}.1`);
      const line = `${new Date().toISOString()} ${printable(message).slice(0, MAX_LINE_LENGTH)}\n`;
      appendFileSync(path, line, { mode: 0o600 });
    } catch {
      // A full home is when the drive is needed most, to delete files.
    }
  };
}

/** The message of an unforeseen error may quote a name or a key, so only its class and origin are logged. */
export function describeFault(error: unknown): string {
  if (error instanceof ScarfsError) return error.message;
  if (!(error instanceof Error)) return `a thrown ${typeof error}`;
  const { code } = error as NodeJS.ErrnoException;
  const frames = (error.stack ?? '')
    .replace(error.message, '')
    .split('\n')
    .slice(1, 1 + MAX_FRAMES);
  return [error.name, code, ...frames.map((frame) => frame.trim())].filter(Boolean).join(' ');
}
