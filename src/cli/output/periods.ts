import type { Command } from 'commander';
import type { MountOptions } from '../mounts/mount-options.js';
import { counted, formatShare, SECOND_MS } from './figures.js';
import { notify, warn } from './terminal.js';

const UNITS_S = { day: 86_400, hour: 3600, minute: 60 };

function inWords(durationMs: number): string {
  const seconds = durationMs / SECOND_MS;
  const [unit, unitS] = Object.entries(UNITS_S).find(([, size]) => seconds % size === 0) ?? ['second', 1];
  return counted(seconds / unitS, unit);
}

/** For `mount`. With --if-needed it stays quiet, since that is run again and again with nobody watching. */
export function sayBackPeriods(command: Command): void {
  const { rekey, scrubEvery, scrubSample, scrubQuickEvery, snapshotEvery, ifNeeded, readOnly } = command.opts<
    MountOptions & { ifNeeded?: boolean; readOnly?: boolean }
  >();
  if (ifNeeded) return;
  if (typeof rekey === 'object') notify(`Data moves at an age of ${inWords(rekey.everyMs)}.`);
  const part = typeof scrubSample === 'number' ? `${formatShare(scrubSample)} of the pool` : 'The pool';
  if (typeof scrubEvery === 'number') notify(`${part} is scrubbed every ${inWords(scrubEvery)}.`);
  else if (scrubEvery === undefined && typeof scrubSample === 'number')
    warn('--scrub-sample does nothing by itself. Add --scrub-every, such as --scrub-every 1d.');
  if (typeof scrubQuickEvery === 'number') notify(`A quick scrub is made every ${inWords(scrubQuickEvery)}.`);
  if (typeof snapshotEvery === 'number' && !readOnly)
    notify(`A snapshot is made every ${inWords(snapshotEvery)}, if something has changed.`);
}
