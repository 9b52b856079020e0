import { adviceForSnapshots } from '../../../reports.js';
import type { DriveStatus } from '../../../volume/drive-api.js';
import { counted, formatSize, formatTime } from '../figures.js';
import type { Colour } from '../terminal.js';

/** The answer to "is my data safe?". */
export function verdict(status: DriveStatus): [string, Colour] {
  const { health, lost = [], redundancyLeft, pendingBytes, stores, k, n } = status;
  const down = stores.filter((store) => store.state !== 'online').length;
  if (status.role === 'superseded') {
    const stranded = pendingBytes > 0 || status.replicaBehind ? ' Its latest changes will not reach the pool.' : '';
    const advice = 'Unmount, then mount with --read-only to catch up or with --take-over to write here.';
    return [
      `Taken over: another machine is the writer, and this mount is read-only and out of date.${stranded} ${advice}`,
      'red',
    ];
  }
  if (status.outdated) return ['Out of date: the pool holds a state that this home lacks.', 'yellow'];
  if (lost.length > 0)
    return [
      `Not safe: data is lost in ${counted(lost.length, 'file')}. Delete or replace ${lost.length === 1 ? 'it' : 'them'}. ${adviceForSnapshots(lost)}`.trim() +
        ' If a store has been put right since this was found, run "scarfs scrub" first.',
      'red',
    ];
  if (health === 'unreadable') {
    const cause = down > 0 ? `${down} of ${counted(stores.length, 'store')} are out of service, and ` : '';
    const advice = down > 0 ? 'Bring stores back.' : 'Run "scarfs scrub" to see which files are lost.';
    return [`Not safe: some data cannot be read; ${cause}each stripe needs ${k} of its ${n} stores. ${advice}`, 'red'];
  }
  const margin = (noun: string): string =>
    redundancyLeft > 0 ? `${counted(redundancyLeft, noun)} can be lost` : `no ${noun} may be lost`;
  const waiting = pendingBytes > 0 ? formatSize(pendingBytes) : status.replicaBehind && 'the latest changes';
  const local = waiting ? ` Still only on this machine: ${waiting}.` : '';
  if (status.earlierTimeMs)
    return [
      `As it was at ${formatTime(status.earlierTimeMs)}. "scarfs scrub" checks whether the stores still keep it all.`,
      'yellow',
    ];
  if (status.isUnproven) return ['In doubt: too many stores have units that have yet to be checked. See below.', 'red'];
  if (health === 'degraded') {
    const gone = stores.filter(({ state }) => state !== 'online' && state !== 'full').length;
    const isFull = down > 0 && gone === 0;
    const isExplained = status.degradedStripes === 0 && (status.problems ?? []).length > 0;
    const repair = waiting ? 'Run "scarfs sync".' : isExplained ? 'See below.' : 'Run "scarfs scrub --repair".';
    const away = down > 0 ? `Bring back or replace ${counted(gone, 'store')}.` : repair;
    const mending = isFull ? `Make room on ${counted(down, 'store')}, or delete files.` : away;
    const advice = stores.some(({ hold }) => hold) ? 'Some stores are on hold: see below.' : mending;
    return [`Degraded: everything can be read, and ${margin('more store')}. ${advice}${local}`, 'yellow'];
  }
  if (waiting) return [`Safe so far: ${margin('store')}.${local} "scarfs sync" waits for that.`, 'yellow'];
  return [`Safe: everything is in the pool, and ${margin('store')}.`, 'green'];
}
