/** The one place that says whether the volume is safe. */

import { pathsIn } from '../files/whereabouts.js';
import type { Holder } from '../pool/holder.js';
import type { Findings, Health } from '../reports.js';
import type { Census } from '../upkeep/census.js';
import type { Parts } from './parts.js';

export interface Verdict {
  readonly health: Health;
  /** What keeps it from being safe, other than short stripes and the stores' own problems. */
  readonly problems: string[];
  readonly outdated: boolean;
}

export const DIVERGED =
  'Another home has gone on from an older state, and lacks changes that this one has. `scarfs recover` with a new --home gives that state. ' +
  '--take-over adopts it here, and leaves the stores that only this home has written as they are. ' +
  "To keep this home's state, unplug the stores that the other has written, and replace them with `scarfs store add` and `scarfs store remove`.";

const NAMED_FILES = 10;

export function someOf(paths: readonly string[]): string {
  return (
    paths.slice(0, NAMED_FILES).join(', ') +
    (paths.length > NAMED_FILES ? ` and ${paths.length - NAMED_FILES} more` : '')
  );
}

/** What the stores hold cannot be judged by a key-list that they have moved on from. */
export function isOutdated({ publisher }: Parts): boolean {
  return publisher.watch.poolIsAhead;
}

/** Whether `recover` may need more stores than the coding says. Until a cut has the new stripes, it reads the old. */
function lagsBehindCoding({ context, replica }: Parts): boolean {
  const { k, n, recoding } = context.coding;
  if (!recoding) return false;
  if (replica.behind) return true;
  for (const stripe of context.keyList.stripes.codedOtherThan(k, n)) if (stripe.n - stripe.k < n - k) return true;
  return false;
}

export function unfinishedCoding(parts: Parts): string | false {
  const { k, n } = parts.context.coding;
  return (
    lagsBehindCoding(parts) &&
    `The change to ${k}-of-${n} is not finished. \`scarfs store set -k ${k} -n ${n}\` goes on with it, or says what it needs.`
  );
}

export function heldBackRoom({ compactor }: Parts): string | false {
  const mebibytes = Math.floor(compactor.heldBackBytes() / 2 ** 20);
  return (
    mebibytes > 0 &&
    `The pool is nearly full, and ${mebibytes} MiB of deleted files share stripes with files that stay. ` +
      '`scarfs sync` frees that room when all stores are there. If one is dead, replace or remove it.'
  );
}

function findProblems(parts: Parts): string[] {
  const { context, publisher, backlog, home } = parts;
  const { pool, keyList } = context;
  if (home.earlierTimeMs)
    return ['This home shows an earlier time. Copy its files out before the stores let go of them.'];
  if (isOutdated(parts)) {
    if (home.isSetAside) return ['This home is a state that was set aside. The pool has moved on.'];
    return [
      publisher.watch.hasDiverged
        ? DIVERGED
        : (parts.follower.obstacle ??
          'The pool is newer than this view of it, so its units cannot be judged from here. Mount again to catch up.'),
    ];
  }
  const names = (holders: readonly Holder[]): string => holders.map(({ site }) => site.name).join(', ');
  const holdersIn = (name: 'suspects' | 'olderStates'): Holder[] =>
    Object.keys(keyList.state.get(name) ?? {}).flatMap((id) => pool.holders.get(Number(id)) ?? []);
  const doubted = (keyList.state.get('doubted') ?? []).flatMap((id) => pool.holders.get(id) ?? []);
  const [suspects, putBack] = [[...new Set([...holdersIn('suspects'), ...doubted])], holdersIn('olderStates')];
  const lagging = publisher.lagging().filter((holder) => pool.isStaying(holder));
  const checker = parts.follower.isCopy ? '`scarfs scrub`' : '`scarfs sync`';
  const denial = suspects.find(({ denial }) => denial)?.denial;
  return [
    suspects.length > 0 &&
      `Some units on ${names(suspects)} have yet to be checked. ${denial ?? `${checker} does that.`}`,
    suspects.length === 0 &&
      putBack.length > 0 &&
      `An older state is kept on ${names(putBack)} while some stripes have too few units. It may have what is missing: try \`scarfs recover --accept-older\` with a new --home, and the passphrase or recovery key of that time. If k was raised since, give only ${names(putBack)}.`,
    lagging.length > 0 && `Not all that \`recover\` needs is on ${names(lagging)}. \`scarfs sync\` puts it there.`,
    keyList.state.get('passedOver')?.givenUp === false &&
      'A newer state exists that cannot be read from the stores that answer. Bring the others back.',
    unfinishedCoding(parts),
    heldBackRoom(parts),
    backlog.obstacle?.kind === 'full' && backlog.obstacle.message,
  ].filter((problem) => typeof problem === 'string');
}

/** `isShort` says that some stripe lacks a unit, and `isUnreadable` that some file or the master key cannot be had. */
export function judge(parts: Parts, isShort: boolean, isUnreadable: boolean): Verdict {
  const [problems, outdated] = [findProblems(parts), isOutdated(parts)];
  const isDegraded = isShort || problems.length > 0 || parts.context.pool.troubled().length > 0;
  return { health: isUnreadable && !outdated ? 'unreadable' : isDegraded ? 'degraded' : 'safe', problems, outdated };
}

export function judgeCensus(parts: Parts, { degradedStripes, redundancyLeft, unreadable }: Census): Verdict {
  const { k, n } = parts.context.coding;
  return judge(parts, degradedStripes > 0 || redundancyLeft < n - k, redundancyLeft < 0 || unreadable.size > 0);
}

export async function lostPaths(parts: Parts, findings: Findings): Promise<string[]> {
  const { extents } = parts.context.keyList;
  const lost = new Map(
    [...findings].filter(([id, conditionOf]) => extents.inStripe(id).some((extent) => conditionOf(extent) === 'lost')),
  );
  return isOutdated(parts) ? [] : (await pathsIn(parts.files, lost)).lost;
}
