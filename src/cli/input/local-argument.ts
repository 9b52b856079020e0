import { realpath } from 'node:fs/promises';
import { ScarfsError } from '../../errors.js';
import { isInside, resolveLinks } from './local-paths.js';
import { restoreBytes } from './volume-path.js';

/**
 * Turns a SOURCE or DEST argument into an absolute path without symlinks. One under `mountPoint` is
 * refused, since the daemon does the work and must not wait for itself.
 */
export async function localArgument(argument: string, mountPoint?: string): Promise<Buffer> {
  if (argument === '') throw new ScarfsError('usage', 'A local path is empty. Give . for this folder.');
  const resolved = await resolveLinks(argument, mountPoint);
  const bytes = restoreBytes(resolved, argument);
  // A symlink whose name is not UTF-8 has not been followed yet.
  const path = resolved.includes('\ufffd') ? await realpath(bytes, { encoding: 'buffer' }).catch(() => bytes) : bytes;
  if (mountPoint !== undefined && isInside(path.toString(), mountPoint))
    throw new ScarfsError('usage', `${argument} is inside the mounted volume. Copy within it with "cp -a".`);
  return path;
}
