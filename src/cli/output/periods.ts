import type { Command } from 'commander';
import type { MountOptions } from '../mounts/mount-options.js';
import { counted, SECOND_MS } from './figures.js';
import { notify } from './terminal.js';

const UNITS_S = { day: 86_400, hour: 3600, minute: 60 };

function inWords(durationMs: number): string {
  const seconds = durationMs / SECOND_MS;
  const [unit, unitS] = Object.entries(UNITS_S).find(([, size]) => seconds % size === 0) ?? ['second', 1];
  return counted(seconds / unitS, unit);
}

/** For `mount`. With --if-needed it stays quiet, since that is run again and again with nobody watching. */
export function sayBackPeriods(command: Command): void {
  const { rekey, scrubEvery, snapshotEvery, ifNeeded } = command.opts<MountOptions & { ifNeeded?: boolean }>();
  if (ifNeeded) return;
  if (typeof rekey === 'object') notify(`Data moves at an age of ${inWords(rekey.everyMs)}.`);
  if (typeof scrubEvery === 'number') notify(`The pool is scrubbed every ${inWords(scrubEvery)}.`);
  if (typeof snapshotEvery === 'number')
    notify(`A snapshot is made every ${inWords(snapshotEvery)}, if something has changed.`);
}
