import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { kindOf } from '../../../stores/address.js';
import { notify, warn } from './terminal.js';

function outermostMissing(path: string): string {
  return existsSync(dirname(path)) ? path : outermostMissing(dirname(path));
}

/**
 * Runs work that makes the folders of new stores, and then names them: a mistyped path, or a disk that
 * is not mounted, would else put a store on the wrong disk unnoticed. The addresses are absolute.
 */
export async function namingNewFolders<Result>(
  addresses: readonly string[],
  work: () => Promise<Result>,
): Promise<Result> {
  const folders = addresses.filter((address) => kindOf(address) === 'directory' && !existsSync(address));
  const parents = new Set(folders.map(outermostMissing).filter((path) => !folders.includes(path)));
  const result = await work();
  if (folders.length > 0) notify(`Made the ${folders.length === 1 ? 'folder' : 'folders'} ${folders.join(', ')}.`);
  for (const parent of parents) {
    warn(`${parent} did not exist, and was made too. Check that the path is right and that its disk is mounted.`);
  }
  return result;
}
