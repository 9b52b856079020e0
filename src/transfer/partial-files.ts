/** A local file is written under a hidden name, and renamed when it is whole. A kill leaves that name behind. */
import { createHash, randomBytes } from 'node:crypto';
import { readdir, unlink } from 'node:fs/promises';

const PARTIAL_NAME = /^\.scarfs-partial-(?:[0-9a-f]{16}|([0-9a-f]{16})-(\d+)-([0-9a-f]{8})-\d+)$/;

/** Tells this process from an earlier one with its id, as in a container. */
const RUN = randomBytes(4).toString('hex');
let count = 0;
const PARTIAL_OF_TREE = Buffer.from(`/.scarfs-partial-${randomBytes(8).toString('hex')}`);

const folderOf = (path: Buffer): Buffer => path.subarray(0, path.lastIndexOf('/') + 1);
const beside = (path: Buffer, name: string): Buffer => Buffer.concat([folderOf(path), Buffer.from(name)]);

function digestOfName(path: Buffer): string {
  return createHash('sha256')
    .update(path.subarray(folderOf(path).length))
    .digest('hex')
    .slice(0, 16);
}

/** The name says which file it is to become, and who writes it. `path` is absolute. */
export function partialFor(path: Buffer): Buffer {
  return beside(path, `.scarfs-partial-${digestOfName(path)}-${process.pid}-${RUN}-${count++}`);
}

/** For files of a tree that are written one after the other. Taking the tree up again removes what is left. */
export function partialIn(folder: Buffer): Buffer {
  return Buffer.concat([folder, PARTIAL_OF_TREE]);
}

export function isPartialName(name: string): boolean {
  return PARTIAL_NAME.test(name);
}

function isRunning(pid: number, run: string | undefined): boolean {
  if (pid === process.pid) return run === RUN;
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code !== 'ESRCH';
  }
}

export const PARTIAL_REMAINS = 'Part of another copy of this file is there. Remove it unless it is still being written';

/** Removes what writers of `path` that have ended left behind. Returns the partial files of `path` that remain. */
export async function removeAbandoned(path: Buffer): Promise<Buffer[]> {
  const [wanted, remaining] = [digestOfName(path), [] as Buffer[]];
  for (const name of await readdir(folderOf(path)).catch(() => [])) {
    const [, digest, pid, run] = PARTIAL_NAME.exec(name) ?? [];
    if (digest !== wanted) continue;
    const partial = beside(path, name);
    if (isRunning(Number(pid), run)) remaining.push(partial);
    else await unlink(partial).catch(() => remaining.push(partial));
  }
  return remaining;
}
