/** Makes a volume of what is in the home, and mends what damage has done to that. */
import { keyListKey } from '../codec/keys.js';
import { isKind, ScarfsError } from '../errors.js';
import { LostChanges } from '../files/mending/lost-changes.js';
import { hasNotice, mendAfterLostChanges } from '../files/mending/mend.js';
import { keepDamagedSegment, keepUnknownSegments } from '../home/damaged-journal.js';
import { readHistory } from '../home/history.js';
import type { Home } from '../home/home.js';
import { Journal } from '../home/journal.js';
import { replayJournal } from '../home/replay.js';
import { Database } from '../keylist/database.js';
import { KeyList, suspectAll } from '../keylist/keylist.js';
import { recordedWindows } from '../stripes/draws.js';
import { realWorld } from '../world.js';
import type { VolumeOptions } from './options.js';
import { Volume } from './volume.js';

/** SQLite takes damage in its log for the end of it, and silently gives an earlier commit. */
function noticeFallback(home: Home, keyList: KeyList, journal: Journal, log: VolumeOptions['log']): void {
  const unknown = journal.filesBeyond(keyList.segments.largest('number'));
  if (unknown.length === 0) return;
  const folder = keepUnknownSegments(home, unknown);
  const kept = folder ? ` The journal that it cannot read is kept in ${folder}, which you may delete.` : '';
  log?.(`The key-list has fallen back to an earlier state. Check the home's disk.${kept}`);
  home.unsynced.declareLost(true);
  // Units that no cut named may have been deleted since, and what a scrub has found may be forgotten.
  const fromDraw = Math.min(keyList.state.require('draws').next, ...recordedWindows(keyList).map(({ from }) => from));
  suspectAll(keyList, readHistory(home.folder).hasDamage ? 0 : fromDraw);
}

/** Opens the key-list with whichever master key fits, and replays the journal. */
export function assemble(home: Home, masterKeys: readonly Buffer[], options: VolumeOptions): Volume {
  if (home.knownDamaged) throw new ScarfsError('damaged', 'The key-list is damaged.');
  const [masterKey, ...others] = masterKeys as [Buffer, ...Buffer[]];
  let database: Database;
  try {
    database = new Database(home.keyListPath, keyListKey(masterKey), 'open');
  } catch (error) {
    if (others.length > 0 && isKind(error, 'damaged')) return assemble(home, others, options);
    throw error;
  }
  try {
    const keyList = new KeyList(database);
    if (!keyList.settings.get('identity')) throw new ScarfsError('damaged', 'The key-list is empty.');
    const { world = realWorld, log } = options;
    const journal = new Journal(home.journalPath, world, (segment, path) => {
      const folder = keepDamagedSegment(home, masterKey, world, segment, path);
      if (folder)
        log?.(
          `The journal is damaged. \`scarfs status\` names any files that are lost. A copy is kept in ${folder}, which you may delete.`,
        );
    });
    const lost = new LostChanges(keyList);
    noticeFallback(home, keyList, journal, log);
    const journaled = replayJournal(keyList, journal, lost);
    if (home.unsynced.hasLoss && !hasNotice(keyList)) lost.noteLost(null);
    if (lost.frames > 0) mendAfterLostChanges(keyList, lost, journaled, world);
    return new Volume({ home, keyList, lockedWith: masterKey, journal, journaled }, options);
  } catch (error) {
    database.close();
    throw error;
  }
}

/** A key-list looks damaged to a key file from before its master key. */
export function opensWithOtherKey(home: Home, found: readonly Buffer[], tried: readonly Buffer[]): boolean {
  const untried = home.knownDamaged ? [] : found.filter((key) => !tried.some((one) => one.equals(key)));
  return untried.some((key) => {
    try {
      new Database(home.keyListPath, keyListKey(key), 'open').close();
      return true;
    } catch (error) {
      if (isKind(error, 'damaged')) return false;
      throw error;
    }
  });
}
