/** Which cuts a key-list descends from. It is part of the replica, so any home can tell an ancestor from a fork. */

import { hash } from 'node:crypto';
import { encodeValue } from '../codec/values.js';
import type { KeyList } from '../keylist/keylist.js';
import type { State } from '../keylist/settings.js';
import type { Cut } from './head.js';

/** A store that is older than all of these is taken for an ancestor. */
const RUNS_KEPT = 2000;
const RECENT_CUTS_KEPT = 32;

type CutName = Pick<Cut, 'run' | 'number'>;

/** A run made the cuts above `after`, up to `last`. */
interface Span {
  readonly name: `run ${string}`;
  readonly after: number;
  readonly last: number;
}

/** An earlier scarfs noted its latest runs in the home alone. They follow one another, back to a recovery. */
function unrecordedRuns({ settings, state }: KeyList): Span[] {
  const runs = state.get('runs') ?? [];
  const spans: Span[] = [];
  for (const [index, [run, last]] of runs.entries()) {
    const before = runs[index - 1]?.[1] ?? last;
    if (before >= last) spans.length = 0;
    spans.push({ name: `run ${run}`, after: Math.min(before, last - 1), last });
  }
  return spans.filter(({ name, last }) => last > 0 && settings.get(name) === undefined);
}

function runsOf(keyList: KeyList): Span[] {
  return [...unrecordedRuns(keyList), ...recordedRuns(keyList)];
}

function recordedRuns({ settings }: KeyList): Span[] {
  return settings.names().flatMap((text) => {
    const name = text as `run ${string}`;
    const span = name.startsWith('run ') ? settings.get(name) : undefined;
    return span ? [{ name, after: span[0], last: span[1] }] : [];
  });
}

/** Call before the cut is made, so that it holds its own record. */
export function recordDescent(keyList: KeyList, { run, number }: CutName, parent: CutName): void {
  const { settings } = keyList;
  const known = settings.get(`run ${run}`);
  settings.set(`run ${run}`, [known?.[0] ?? parent.number, number], 'quiet');
  if (known) return;
  for (const { name, after, last } of unrecordedRuns(keyList)) settings.set(name, [after, last], 'quiet');
  for (const { name } of recordedRuns(keyList)
    .sort((a, b) => b.last - a.last)
    .slice(RUNS_KEPT))
    settings.remove(name, 'quiet');
}

function digestOf({ floor, segments, tail }: Cut): string {
  return hash('sha256', encodeValue([floor, segments.map(({ iv }) => iv), tail])).slice(0, 16);
}

/** What to keep of the cuts from the confirmed one on, now that `cut` follows `parent`. */
export function recentCuts({ state }: KeyList, cut: Cut, parent: Cut): NonNullable<State['cut']['recent']> {
  const known = parent.run === cut.run ? state.require('cut').recent : undefined;
  const all = [...(known?.cuts ?? []), [cut.number, digestOf(cut)] as const];
  const cuts = all.filter(([number]) => number >= state.require('confirmed').cut).slice(-RECENT_CUTS_KEPT);
  return { after: all.at(-cuts.length - 1)?.[0] ?? known?.after ?? parent.number, cuts };
}

/** A process that was resumed twice from one memory image makes two rows of cuts under the name of one run. */
export function isOfOtherSelf({ state }: KeyList, own: CutName, cut: Cut): boolean {
  const { recent } = state.require('cut');
  if (!recent || cut.run !== own.run || cut.number <= recent.after) return false;
  return !recent.cuts.some(([number, digest]) => number === cut.number && digest === digestOf(cut));
}

/** Of a key-list whose own cut is `own`. Most runs of an earlier scarfs are on no record. */
export function kinshipOf(
  keyList: KeyList,
  own: CutName,
  { run, number }: CutName,
): 'ancestor' | 'stranger' | 'unknown' {
  if (run === own.run && number <= own.number) return 'ancestor';
  if (number >= own.number) return 'stranger';
  const last =
    keyList.settings.get(`run ${run}`)?.[1] ?? unrecordedRuns(keyList).find(({ name }) => name === `run ${run}`)?.last;
  if (last !== undefined) return number <= last ? 'ancestor' : 'stranger';
  const isTaken = runsOf(keyList).some((span) => number > span.after && number <= span.last);
  return isTaken ? 'stranger' : 'unknown';
}

/** The run that made one of the cuts that this key-list descends from. */
export function runOf(keyList: KeyList, number: number): string | undefined {
  const spans = runsOf(keyList).filter(({ after, last }) => number > after && number <= last);
  return spans.at(-1)?.name.slice('run '.length);
}
