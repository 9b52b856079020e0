/** The times that a volume can be returned to. They are those of its heads, as the stores' histories give them. */
import { since } from '../../../stores/earlier.js';
import type { StoreSpec, Version } from '../../../stores/store.js';
import type { Label } from '../../codec/label.js';
import { isKind, ScarfsError } from '../../errors.js';
import type { Job } from '../../job.js';
import type { Environment } from '../../pool/environment.js';
import { type Holder, ignoreStoreError } from '../../pool/holder.js';
import { inParallel } from '../../turns.js';
import type { World } from '../../world.js';
import { headTrail } from '../head.js';
import { type Pin, PROBES_AT_ONCE, RADIX, type Trail, tokenOf } from '../trail.js';
import { type Discovery, discover } from './discovery.js';
import { findEveryMasterKey, inBrackets, type KeyRequest } from './master-key.js';

const SECOND_MS = 1000;
/** At each level of the trail only so many markers are followed: those that stood longest, and the newest. */
const LONGEST = 24;
const NEWEST = 4;
/** A store that is given a head this much later than the others has been away. */
const LAG_MS = 60_000;
const MAX_LABELS = 4;

export interface EarlierTime {
  /** A whole second. */
  readonly timeMs: number;
  /** When the stores next changed. Null if this is the present state. */
  readonly untilMs: number | null;
}

export interface EarlierTimes {
  /** Oldest first. */
  readonly times: EarlierTime[];
  /** False if some that stood only briefly are left out. */
  readonly isComplete: boolean;
  readonly warnings: string[];
}

interface Life extends Omit<Version, 'id'> {
  readonly number: number;
}

/** From when enough stores had the pin until too few did. Null if they never had. */
async function lifeOf(pin: Pin, keepers: readonly Holder[], needed: number): Promise<Life | null> {
  const asked = keepers.map(async (holder) => (await holder.site.store()).history?.versions(tokenOf(pin, holder)));
  const answers = await Promise.all(asked.map((versions) => versions.catch(ignoreStoreError)));
  if (answers.filter(Boolean).length < needed) await Promise.all(asked);
  const versions = answers.flatMap((all) => all?.[0] ?? []);
  const starts = versions.map(({ fromMs }) => fromMs).sort((a, b) => a - b);
  const enoughMs = starts[needed - 1];
  if (enoughMs === undefined) return null;
  const toMs = versions.map((version) => version.toMs).sort((a, b) => (a < b ? 1 : -1))[needed - 1] as number;
  return { number: pin.number, fromMs: Math.max(...starts.filter((startMs) => startMs <= enoughMs + LAG_MS)), toMs };
}

async function headsOn(
  trail: Trail,
  keepers: readonly Holder[],
  needed: number,
  nowMs: number,
  { signal }: Job,
): Promise<[Life[], isComplete: boolean]> {
  let [prefixes, isComplete] = [new Set([0]), true];
  const lengthOf = ({ fromMs, toMs }: Life): number => Math.min(toMs, nowMs) - fromMs;
  for (let level = trail.levels - 1; ; level--) {
    const numbers = [...prefixes].flatMap((prefix) =>
      Array.from({ length: RADIX }, (_, digit) => prefix * RADIX + digit),
    );
    const lives: Life[] = [];
    await inParallel(numbers.slice(1), PROBES_AT_ONCE, async (number) => {
      signal?.throwIfAborted();
      const life = await lifeOf({ trail, level, number }, keepers, needed);
      if (life) lives.push(life);
    });
    if (level === 0) return [lives, isComplete];
    const longest = lives.sort((a, b) => lengthOf(b) - lengthOf(a)).slice(0, LONGEST);
    const newest = lives.sort((a, b) => b.number - a.number).slice(0, NEWEST);
    prefixes = new Set([0, ...[...longest, ...newest].map(({ number }) => number)]);
    isComplete &&= prefixes.size > lives.length;
  }
}

/** Each state by the first whole second at which it stood. */
function timesOf(heads: Life[]): EarlierTime[] {
  return heads
    .sort((a, b) => a.fromMs - b.fromMs || a.number - b.number)
    .flatMap(({ fromMs, toMs }, index) => {
      const timeMs = Math.ceil(fromMs / SECOND_MS) * SECOND_MS;
      const untilMs = Math.min(toMs, heads[index + 1]?.fromMs ?? toMs);
      return timeMs < untilMs ? { timeMs, untilMs: Number.isFinite(untilMs) ? untilMs : null } : [];
    });
}

/** Until when a store had a label of this volume. A recovery needs one. */
async function labelledUntil({ site, member }: Holder, { salt }: Label): Promise<number> {
  const { history } = await site.store();
  const versions = member === null ? ((await history?.versions(null)) ?? []) : [];
  for (const version of versions.reverse().slice(0, MAX_LABELS)) {
    if ((await history?.readLabel(version))?.includes(salt)) return version.toMs;
  }
  return Number.POSITIVE_INFINITY;
}

async function timesIn(discovery: Discovery, request: KeyRequest & Job, world: World): Promise<EarlierTimes> {
  const { party, keys, warnings } = await findEveryMasterKey(discovery, request);
  const [keepers, heads] = [await party.keepers(), [] as Life[]];
  let isComplete = true;
  for (const { masterKey, threshold } of keys) {
    const [found, isAll] = await headsOn(headTrail(masterKey), keepers, threshold, world.nowMs(), request);
    heads.push(...found);
    isComplete &&= isAll;
  }
  const ends = await Promise.all(keepers.map((holder) => labelledUntil(holder, party.label).catch(ignoreStoreError)));
  const endMs = Math.max(...ends.map((untilMs) => untilMs ?? Number.POSITIVE_INFINITY));
  const times = timesOf(heads.map((head) => ({ ...head, toMs: Math.min(head.toMs, endMs) })));
  if (times.length > 0)
    return { times, isComplete, warnings: [...warnings, ...discovery.problems.map((problem) => `${problem}.`)] };
  throw new ScarfsError(
    'unreadable',
    `These stores keep no state that this secret opens${inBrackets(discovery.problems)}. Give more of the volume's stores.`,
  );
}

/** When the last of the stores gave up the label that it is seen with. */
async function endOfLabels({ parties }: Discovery, sinceMs: number): Promise<number> {
  const ends = parties.flatMap(({ stores }) =>
    stores.flatMap(({ keepers }) =>
      keepers.map(
        async ({ site }) =>
          since(sinceMs)((await (await site.store()).history?.versions(null).catch(ignoreStoreError)) ?? [])?.toMs ??
          [],
      ),
    ),
  );
  return Math.max(...(await Promise.all(ends)).flat().filter(Number.isFinite));
}

/** Goes by what each name held first, since whoever came later may have replaced it. */
export async function findEarlierTimes(
  request: KeyRequest & Job & { stores: readonly StoreSpec[] },
  environment: Environment,
  world: World,
): Promise<EarlierTimes> {
  let [sinceMs, failure]: [number, unknown] = [0, undefined];
  // The first labels may be those of a volume that these stores held before.
  for (let count = 0; count < MAX_LABELS && Number.isFinite(sinceMs); count++) {
    const found = await discover(request.stores, { ...environment, viewpoint: since(sinceMs) }, world, (discovery) =>
      timesIn(discovery, request, world).catch(async (error: unknown) => {
        if (!isKind(error, 'wrong-passphrase', 'offline')) throw error;
        failure ??= error;
        sinceMs = await endOfLabels(discovery, sinceMs);
      }),
    );
    if (found) return found;
  }
  throw failure;
}
