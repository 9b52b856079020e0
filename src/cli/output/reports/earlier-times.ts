import type { EarlierTime, EarlierTimes } from '../../../replica/recovery/earlier-times.js';
import { formatDuration, formatTime } from '../figures.js';
import { notify, printTable } from '../terminal.js';

const LONGEST = 30;
const NEWEST = 10;

export function printEarlierTimes({ times, isComplete }: EarlierTimes): void {
  const lengthOf = ({ timeMs, untilMs }: EarlierTime): number => Math.max(0, (untilMs ?? Date.now()) - timeMs);
  const longest = times.toSorted((a, b) => lengthOf(b) - lengthOf(a)).slice(0, LONGEST);
  const shown = times.filter((time, index) => index === 0 || index >= times.length - NEWEST || longest.includes(time));
  printTable([
    ['TIME', 'UNCHANGED FOR'],
    ...shown.map((time) => [
      formatTime(time.timeMs),
      `${formatDuration(lengthOf(time))}${time.untilMs === null ? ', until now' : ''}`,
    ]),
  ]);
  if (!isComplete || shown.length < times.length) notify('Some states that stood only briefly are left out.');
  notify('Give one of these times, or any between them, to "scarfs recover --at". They go by the stores\' clocks.');
}
