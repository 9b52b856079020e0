import { ScarfsError } from '../errors.js';
import { lockFile } from '../keylist/database.js';
import type { Home } from './home.js';
import { hasVolume } from './home.js';
import { makePrivate } from './privacy.js';
import { hasUnsyncedMark } from './unsynced-mark.js';

export function lockHome(home: Home): () => void {
  makePrivate(home.folder);
  const unlock = lockFile(home.lockPath);
  if (unlock) return unlock;
  throw new ScarfsError('busy', `The volume in ${home.folder} is already mounted or in use. Unmount it first.`);
}

export function requireNoVolume(folder: string): void {
  if (hasVolume(folder))
    throw new ScarfsError('failed', `${folder} already holds a volume. Choose another --home, or mount that one.`);
  requireNothingUnsynced(folder);
}

/** For a folder without a key file. */
export function requireNothingUnsynced(folder: string): void {
  if (hasUnsyncedMark(folder)) {
    throw new ScarfsError(
      'failed',
      `${folder} holds changes that were not synced, and has lost its file \`key\`. Recover with a new --home, and copy ` +
        'that file from there. To give the changes up, delete the folder.',
    );
  }
}
