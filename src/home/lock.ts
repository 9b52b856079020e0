import { ScarfsError } from '../errors.js';
import { lockFile } from '../keylist/database.js';
import type { Home } from './home.js';
import { hasVolume } from './home.js';
import { makePrivate } from './privacy.js';

export function lockHome(home: Home): () => void {
  makePrivate(home.folder);
  const unlock = lockFile(home.lockPath);
  if (unlock) return unlock;
  throw new ScarfsError('busy', `The volume in ${home.folder} is already mounted or in use. Unmount it first.`);
}

export function requireNoVolume(folder: string): void {
  if (hasVolume(folder))
    throw new ScarfsError('failed', `${folder} already holds a volume. Choose another --home, or mount that one.`);
}
