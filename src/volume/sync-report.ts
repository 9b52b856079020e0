import { pathsIn } from '../files/whereabouts.js';
import type { SyncReport } from '../reports.js';
import { adviceForSnapshots } from '../reports.js';
import type { Context } from '../stripes/context.js';
import { findLost } from '../upkeep/census.js';
import type { Parts } from './parts.js';
import { heldBackRoom, judge, lostPaths, someOf, unfinishedCoding } from './verdict.js';

function whyUnsaved(parts: Parts, pendingBytes: number, failure: string | null): string {
  const what = pendingBytes > 0 ? `${pendingBytes} bytes and the latest changes` : 'The latest changes';
  if (parts.context.role === 'superseded') {
    return (
      `${what} will not reach the pool: another machine has taken this volume over. Unmount, then mount with ` +
      '--read-only, which says how to copy them out. To write here again, pass --take-over, or use `scarfs recover` if the passphrase has changed.'
    );
  }
  if (parts.context.role === 'reader') failure ??= 'Mount for writing, or run `scarfs sync` once it is unmounted.';
  const why = failure ?? parts.backlog.obstacle?.message ?? '';
  return `${what} wait in the journal on this machine. ${why} ${heldBackRoom(parts) || ''}`.trim();
}

/** Only deleting, or moving these files away, can help when the pool is full. */
async function nameWhatWaits({ files, backlog }: Parts): Promise<string> {
  const { atRisk } = await pathsIn(
    files,
    new Map(backlog.obstacle?.kind === 'full' ? backlog.ids().map((id) => [id, () => 'atRisk']) : []),
  );
  return atRisk.length > 0
    ? ` If deleting others does not help, move the files that wait out of the drive: ${someOf(atRisk)}.`
    : '';
}

function isInReach({ pool, coding }: Context): boolean {
  return pool.countDomains([...pool.holders.values()].filter(({ givesUnits }) => givesUnits)) >= coding.k;
}

/** How things stand after a sync. `saved` says that all before it is in the pool, whatever has changed since. */
export async function reportSync(parts: Parts, saved: boolean, failure: string | null): Promise<SyncReport> {
  const { context, admission } = parts;
  const { keyList, pool } = context;
  const { pendingBytes } = admission;
  const lost = await lostPaths(parts, findLost(context));
  const report = { offline: pool.troubled().map(({ name }) => name), pendingBytes, lost };
  const loss =
    lost.length > 0
      ? `These files are lost, and give I/O errors until they are deleted or replaced: ${someOf(lost)}. ${adviceForSnapshots(lost)}`
      : '';
  if (!saved && parts.isUnsaved()) {
    return {
      outcome: 'waiting',
      ...report,
      problem: loss + whyUnsaved(parts, pendingBytes, failure) + (await nameWhatWaits(parts)),
    };
  }
  const unforked = [...pool.holders.values()].filter(({ hold }) => hold !== 'fork');
  if (context.role === 'writer' && unforked.length < Math.min(context.coding.k, pool.holders.size)) {
    const problem = `${loss}Too few stores have this home's state for \`recover\` (${pool.describeTrouble()}).`;
    return { outcome: 'waiting', ...report, problem };
  }
  const isShort = [...keyList.stripes.short()].some(({ id }) => keyList.extents.isUsed(id));
  const { health, problems } = judge(parts, isShort, lost.length > 0);
  if (context.role === 'superseded' && isShort) {
    const problem = `${loss}Another machine has taken this volume over, and may lack the changes that reached only some stores. Unmount, and run \`scarfs status\`.`;
    return { outcome: 'degraded', ...report, problem };
  }
  if (health === 'safe' || context.role === 'superseded') return { outcome: 'synced', ...report, problem: null };
  const trouble = pool.describeTrouble();
  // The reason for a hold names its own way out.
  const isOnlyHeld = [...pool.holders.values()].every((one) => one.hold || !one.trouble);
  const sentences = [
    trouble &&
      (isInReach(context)
        ? `Everything is in the pool, but not on every store (${trouble}).${isOnlyHeld ? '' : ' It is completed once they take writes, or are replaced.'}`
        : `Nothing waits on this machine, but too few stores answer to read the volume (${trouble}). Bring them back.`),
    !trouble &&
      isShort &&
      !loss &&
      `Some stripes lack units. ${failure ?? ''} \`scarfs scrub\` names the files affected.`,
    ...problems,
  ];
  return { outcome: 'degraded', ...report, problem: (loss + sentences.filter(Boolean).join(' ')).trim() };
}

/** Closing answers for what was written, and not for the health of the pool: a store that is away may have it all. */
export function asOfClosing(parts: Parts, report: SyncReport): SyncReport {
  const { keyList, pool, coding } = parts.context;
  if (report.outcome !== 'degraded' || report.lost.length > 0) return report;
  const [pinned, holders] = [keyList.state.get('pinned'), [...pool.holders.values()]];
  const { generation } = parts.publisher.watch.confirmed;
  const [short] = keyList.stripes.short();
  const isWhole = !short && pool.countDomains(holders.filter(({ id }) => pinned?.[id]?.[0] === generation)) >= coding.n;
  const isOnlyAway = holders.every(({ trouble, hold }) => !trouble || (trouble.state === 'offline' && !hold));
  const [unfinished, heldBack] = [unfinishedCoding(parts), heldBackRoom(parts)];
  const hasProblems =
    !isInReach(parts.context) ||
    judge(parts, false, false).problems.some((problem) => problem !== unfinished && problem !== heldBack);
  const isFine = report.problem === unfinished || (isWhole && isOnlyAway && !hasProblems);
  return isFine ? { ...report, outcome: 'synced', problem: null } : report;
}
