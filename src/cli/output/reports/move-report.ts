import type { MoveReport } from '../../../reports.js';
import { EXIT } from '../exit.js';
import { counted } from '../figures.js';
import { notify, print, printJson } from '../terminal.js';

/** Prints what was moved, and `success` if nothing is left. Sets the exit status. */
export function concludeMoves(report: MoveReport, json: boolean | undefined, success?: string): void {
  const { moved, waiting, unreadable, problem } = report;
  const complete = waiting === 0 && unreadable === 0;
  if (json) printJson(report);
  else print(`Moved ${counted(moved, 'stripe')}.${complete && success ? ` ${success}` : ''}`);
  const remarks = [
    unreadable > 0 && `${counted(unreadable, 'stripe')} cannot be read; "scarfs scrub" names the files.`,
    waiting > 0 && `${counted(waiting, 'stripe')} could not be moved yet.`,
    problem,
  ].filter(Boolean);
  if (remarks.length > 0) notify(remarks.join(' '));
  if (!complete) process.exitCode = unreadable > 0 ? EXIT.unreadable : EXIT.failed;
}
