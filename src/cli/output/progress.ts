import type { Job, Progress } from '../../job.js';
import { EXIT, exitSoon } from './exit.js';
import { formatBar, formatDuration, formatSize } from './figures.js';
import { isTerminal, notify, showTransient } from './terminal.js';

const REDRAW_MS = 200;
const BAR_COLUMNS = 20;
const STOP_SIGNALS = ['SIGINT', 'SIGTERM'] as const;

/** `perSecond` is 0 while it is unknown. The bar is left out where it would not fit. */
export function progressLine({ task, done, total, unit }: Progress, perSecond: number, columns: number): string {
  const amount = (value: number): string => (unit === 'bytes' ? formatSize(value) : String(Math.round(value)));
  const noun = unit === 'bytes' ? '' : ` ${unit}`;
  const facts = [total > 0 ? `${amount(done)} of ${amount(total)}${noun}` : `${amount(done)}${noun}`];
  if (perSecond > 0) facts.push(`${amount(perSecond)}/s`);
  if (perSecond > 0 && total > done) facts.push(`${formatDuration(Math.ceil((total - done) / perSecond) * 1000)} left`);
  const withBar = `${task} ${formatBar(total > 0 ? done / total : 0, BAR_COLUMNS)} ${facts.join(', ')}`;
  return total > 0 && withBar.length < columns ? withBar : `${task}: ${facts.join(', ')}`.slice(0, columns - 1);
}

function progressBar(): (progress: Progress) => void {
  let start = { task: '', done: 0, atMs: 0 };
  let drawnMs = performance.now();
  return (progress) => {
    const nowMs = performance.now();
    if (progress.task !== start.task || progress.done < start.done) start = { ...progress, atMs: nowMs };
    if (nowMs - drawnMs < REDRAW_MS) return;
    drawnMs = nowMs;
    const perSecond = nowMs > start.atMs ? ((progress.done - start.done) * 1000) / (nowMs - start.atMs) : 0;
    showTransient(progressLine(progress, perSecond, process.stderr.columns || 80));
  };
}

/** Runs long work with a progress bar on a terminal. Ctrl-C asks it to stop, and a second one exits. */
export async function withJob<Result>(work: (job: Job) => Promise<Result>): Promise<Result> {
  const stop = new AbortController();
  const interrupt = (): void => {
    if (stop.signal.aborted) {
      process.exitCode = EXIT.interrupted;
      exitSoon(0);
    }
    if (isTerminal(process.stderr)) notify('Stopping. Press Ctrl-C again to stop at once.');
    stop.abort();
  };
  for (const signal of STOP_SIGNALS) process.on(signal, interrupt);
  try {
    return await work({ signal: stop.signal, onProgress: isTerminal(process.stderr) ? progressBar() : undefined });
  } finally {
    for (const signal of STOP_SIGNALS) process.off(signal, interrupt);
    showTransient('');
  }
}
