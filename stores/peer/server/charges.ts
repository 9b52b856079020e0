/** What files count for against a quota. */
import { lstat } from 'node:fs/promises';
import { join } from 'node:path';
import { tolerate } from '../../directory/disk.js';

/** Each file is charged in whole blocks, so that tiny ones cannot fill the disk within their quota. */
const BLOCK_BYTES = 4096;
export const PARALLEL_STATS = 64;

export function chargeFor(sizeBytes: number): number {
  return Math.max(1, Math.ceil(sizeBytes / BLOCK_BYTES)) * BLOCK_BYTES;
}

export async function chargeOf(folder: string, names: readonly string[]): Promise<number> {
  let totalBytes = 0;
  for (let start = 0; start < names.length; start += PARALLEL_STATS) {
    const some = names.slice(start, start + PARALLEL_STATS);
    for (const found of await Promise.all(some.map((name) => lstat(join(folder, name)).catch(tolerate('ENOENT'))))) {
      if (found) totalBytes += chargeFor(found.size);
    }
  }
  return totalBytes;
}
