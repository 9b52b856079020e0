import { existsSync } from 'node:fs';
import { absoluteAddress } from '../../stores/address.js';
import { at } from '../../stores/earlier.js';
import type { ErrorKind } from '../errors.js';
import { isKind, ScarfsError } from '../errors.js';
import { readHistory } from '../home/history.js';
import { Home, hasVolume } from '../home/home.js';
import { holdsFrames } from '../home/journal.js';
import { encodeKeyFile, secretKeysOf, type Unlocked, unlockKeyFile } from '../home/key-file.js';
import { lockHome, requireNoVolume } from '../home/lock.js';
import type { Environment } from '../pool/environment.js';
import type { Head } from '../replica/head.js';
import type { HeadWatch } from '../replica/head-watch.js';
import { recipientOf } from '../replica/identity.js';
import { runOf } from '../replica/lineage.js';
import { type EarlierTimes, findEarlierTimes } from '../replica/recovery/earlier-times.js';
import { type RebuildRequest, rebuild } from '../replica/recovery/rebuild.js';
import type { Recovered } from '../replica/recovery/report.js';
import { realWorld } from '../world.js';
import { assemble, opensWithOtherKey } from './assemble.js';
import type { OpenOptions, RecoverOptions } from './options.js';
import { DIVERGED } from './verdict.js';
import { Volume } from './volume.js';

/** A volume and the lock on its home, which the caller lets go of after closing it. */
export interface Opened {
  readonly volume: Volume;
  unlock(): void;
}

/**
 * Replaces the home's key-list by the pool's. What only the old one had is set aside, never dropped. Null if the
 * pool's does not descend from it, and the user has not asked for that.
 */
async function refetch(
  home: Home,
  keys: Unlocked,
  options: OpenOptions,
  keepOld: boolean,
  /** Absent if the key-list is damaged. */
  watch?: HeadWatch,
  own?: Pick<RebuildRequest, 'ownCut' | 'ownK' | 'ownTerm'>,
): Promise<Unlocked | null> {
  const world = options.world ?? realWorld;
  let foundNewer = false;
  const isWanted = (head: Head): boolean => {
    const wanted = watch?.isAhead(head) ?? true;
    foundNewer ||= wanted;
    return wanted;
  };
  const request = {
    stores: keys.stores,
    secretKeys: async () => [keys.secretKey],
    isWanted,
    ownKeys: keys.masterKeys,
    suspectsAll: !watch && readHistory(home.folder).hasDamage,
    ...own,
  };
  const { keyFile, isFork, missingStores } = await rebuild(home, request, options, world).catch((error: unknown) => {
    if (!(error instanceof ScarfsError)) throw error;
    const state = watch ? 'The pool is newer than this home' : 'The key-list is damaged';
    const refusal = (kind: ErrorKind, why: string): ScarfsError =>
      new ScarfsError(kind, `${state}, and cannot be fetched. ${why}`, { cause: error });
    const advice =
      'passphrase has been changed, or its recovery key. Use `scarfs recover` with the new one and a new --home, or with the old one and --accept-older if some stores were put back.';
    if (error.kind === 'wrong-passphrase') throw refusal(error.kind, `Its ${advice}`);
    // A change that was cut short leaves the old passphrase leading to the old state.
    if (error.kind === 'unreadable' && watch?.keyHasChanged && !foundNewer)
      throw refusal('wrong-passphrase', `Either too few of its stores answer, or its ${advice}`);
    throw refusal(error.kind, error.message.replace('Give more of its stores', 'Bring more of its stores back'));
  });
  if (isFork && options.access !== 'take-over') {
    home.dropDraft();
    return null;
  }
  if (!watch && opensWithOtherKey(home, keyFile.masterKeys, keys.masterKeys)) {
    options.log?.('The key-list is whole after all. The file `key` was an older one, and has been replaced.');
    home.dropDraft();
    home.writeKeyFile(encodeKeyFile(keyFile, world));
    return { ...keys, ...keyFile, isInterim: false };
  }
  if (!watch && missingStores.length > 0)
    options.log?.(`Not heard from, so they may hold a newer state: ${missingStores.join(', ')}.`);
  const hasJournal = holdsFrames(home.journalPath);
  if (!watch) home.unsynced.declareLost(hasJournal);
  const { hasLoss } = home.unsynced;
  if ((keepOld || isFork) && (hasJournal || existsSync(home.keyListPath))) {
    const aside = home.setAside(world.nowMs());
    options.log?.(
      watch
        ? `Changes that were not synced are set aside in ${aside}. Mount that home with --read-only to copy out what ` +
            'can still be read: the new writer deletes the stripes that only they pointed to. Then delete it.'
        : `${hasLoss ? 'Changes that were not synced are missing. ' : ''}The damaged files are kept in ${aside}, which you may delete.`,
    );
  }
  home.writeKeyFile(encodeKeyFile(keyFile, world));
  home.adoptDraft();
  return { ...keys, ...keyFile, isInterim: false };
}

function otherSecretHolds(): ScarfsError {
  return new ScarfsError(
    'wrong-passphrase',
    'A change of passphrase or recovery key was interrupted, and the other one holds.',
  );
}

async function startOrRefetch(
  home: Home,
  keys: Unlocked,
  options: OpenOptions,
  fetched: 'not yet' | 'adopted' | 'refused' | 'failed',
): Promise<Volume | Unlocked | null | 'failed'> {
  let volume: Volume | undefined;
  try {
    volume = assemble(home, keys.masterKeys, options);
    volume.parts.keyChange.adoptPending();
    volume.parts.keys.freshen(keys);
    const content = volume.parts.keys.content();
    if (!content.recipients.some(({ publicKey }) => publicKey === recipientOf(keys.secretKey).publicKey)) {
      throw otherSecretHolds();
    }
    volume.parts.publisher.watch.hasDiverged = fetched === 'refused';
    if (await volume.start(fetched !== 'not yet')) {
      if (volume.parts.context.keyList.database.commits > 0) home.unsynced.forgetLoss();
      return volume;
    }
  } catch (error) {
    await volume?.abandon();
    // The key-list is under a key that this secret was not given.
    if (!volume && isKind(error, 'damaged') && keys.isInterim && keys.masterKeys.length === 1) throw otherSecretHolds();
    if (!isKind(error, 'damaged') || home.isSetAside) throw error;
    options.log?.(`${error.message.replace(/ Mount again.*/, '')} Rebuilding it from the pool.`);
    return refetch(home, keys, options, true);
  }
  const { watch } = volume.parts.publisher;
  const unsaved = volume.parts.isUnsaved();
  const ownK = volume.parts.context.coding.k;
  const { cut } = volume.parts.publisher;
  const run = watch.confirmed.cut === cut.number ? cut.run : runOf(volume.parts.context.keyList, watch.confirmed.cut);
  await volume.abandon();
  if (!watch.poolIsAhead) {
    throw new ScarfsError(
      'busy',
      'Another machine is taking this volume over just now. Unmount it there, or try again.',
    );
  }
  const own = { ownCut: run ? { run, number: watch.confirmed.cut } : undefined, ownK, ownTerm: watch.confirmed.term };
  const outcome = await refetch(home, keys, options, unsaved, watch, own).catch((error: unknown) => {
    if (!unsaved || !(error instanceof ScarfsError)) throw error;
    const message = `${error.message} This home has changes that were not synced: copy them out before you delete it, with \`scarfs export\` or, if enough stores answer, a --read-only mount.`;
    if (options.access !== 'read') throw new ScarfsError(error.kind, message, { cause: error });
    options.log?.(message);
    return 'failed' as const;
  });
  if (outcome === 'failed') return outcome;
  if (outcome) options.log?.('The pool was newer than this home, which has caught up.');
  if (outcome || options.access === 'read') return outcome;
  throw new ScarfsError('not-writer', DIVERGED);
}

function seeingAt<Options extends Environment>(timeMs: number | undefined, options: Options): Options {
  return timeMs === undefined ? options : { ...options, viewpoint: at(timeMs) };
}

export async function openVolume(options: OpenOptions): Promise<Opened> {
  if (!hasVolume(options.home)) {
    throw new ScarfsError(
      'failed',
      `There is no volume in ${options.home}. Make one with \`scarfs init\`, or bring one back with \`scarfs recover\`.`,
    );
  }
  const home = new Home(options.home);
  const unlock = lockHome(home);
  try {
    let keys = await unlockKeyFile(home.readKeyFile(), options.secret);
    // What a follower that was killed may have left.
    home.dropDraft();
    // The writer that is being superseded may get one more cut in before it sees the fence.
    let fetched: Parameters<typeof startOrRefetch>[3] = 'not yet';
    for (let round = 0; round < 4; round++) {
      const outcome: Awaited<ReturnType<typeof startOrRefetch>> = await startOrRefetch(
        home,
        keys,
        seeingAt(home.earlierTimeMs, options),
        fetched,
      );
      if (outcome instanceof Volume) return { volume: outcome, unlock };
      if (outcome === 'failed') fetched = outcome;
      else [keys, fetched] = outcome ? [outcome, 'adopted'] : [keys, 'refused'];
    }
    throw new ScarfsError('busy', 'Another machine keeps changing this volume. Unmount it there, or try again.');
  } catch (error) {
    unlock();
    throw error;
  }
}

function requestOf(options: RecoverOptions): RebuildRequest {
  return {
    ...options,
    stores: options.stores.map((spec) => ({ ...spec, address: absoluteAddress(spec.address) })),
    secretKeys: ({ salt, cost }) => secretKeysOf(options.secret, salt, cost),
  };
}

export async function recoverVolume(options: RecoverOptions): Promise<Recovered> {
  requireNoVolume(options.home);
  const world = options.world ?? realWorld;
  const [request, home] = [requestOf(options), new Home(options.home)];
  const unlock = lockHome(home);
  try {
    requireNoVolume(options.home);
    const { atMs } = options;
    const {
      keyFile,
      isFork: _,
      ...report
    } = await rebuild(home, request, seeingAt(atMs, options), world).catch((error: unknown) => {
      if (atMs === undefined || !isKind(error, 'offline', 'wrong-passphrase', 'unreadable')) throw error;
      const advice =
        'That is how the stores were at that time. `scarfs recover --list` shows the times that this secret can return to.';
      throw new ScarfsError(error.kind, `${error.message} ${advice}`, { cause: error });
    });
    home.noteEarlierTime(atMs);
    home.adoptDraft();
    home.writeKeyFile(encodeKeyFile(keyFile, world));
    return report;
  } finally {
    unlock();
    home.removeUnused();
  }
}

export function listEarlierTimes(options: RecoverOptions): Promise<EarlierTimes> {
  return findEarlierTimes(requestOf(options), options, options.world ?? realWorld);
}
