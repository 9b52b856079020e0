import { realpath } from 'node:fs/promises';
import { ScarfsError } from '../../errors.js';
import { pathText } from '../../files/paths.js';
import { realWorld, within } from '../../world.js';

const HUNG_DISK_MS = 2000;

/** What `import` and `backup` must know of the volume, beyond its files. */
export interface Surroundings {
  /** The home and the local stores. */
  readonly ownPaths: readonly string[];
  /** The inodes that must be stored again, even if their source has not changed. */
  readonly damaged: ReadonlySet<number>;
  /** Whether the stores in reach can give every file of the drive. */
  isReadable(): Promise<boolean>;
}

async function resolved(path: string): Promise<Buffer> {
  const resolving = realpath(path, { encoding: 'buffer' }).catch(() => Buffer.from(path));
  return (await within(realWorld, HUNG_DISK_MS, resolving)) ? resolving : Buffer.from(path);
}

/**
 * The local paths that must not be read, and that no source may lie in. Closing a file of the home would drop this
 * process's lock on it, a store grows as it is read, and the mount would be copied into itself.
 */
export async function pathsToAvoid(
  { ownPaths }: Surroundings,
  sources: readonly Buffer[],
  mountPoint: string | undefined,
): Promise<Buffer[]> {
  const own = await Promise.all(ownPaths.map(resolved));
  for (const source of sources) {
    if (own.some((one) => `${source.toString('latin1')}/`.startsWith(`${one.toString('latin1')}/`)))
      throw new ScarfsError('usage', `${pathText(source)} is the volume's own home or store. Name another source.`);
  }
  return mountPoint ? [...own, Buffer.from(mountPoint)] : own;
}
