/** How a copy to a local folder knows its own unfinished work, and what of it is done. */
import { createHash } from 'node:crypto';
import { type BigIntStats, constants } from 'node:fs';
import * as fs from 'node:fs/promises';
import { isDirectory, isFile, isSymlink } from '../files/nodes.js';
import { CHUNK_BYTES, codeOf, type Item, joinPath } from './items.js';
import { isPartialName, partialFor } from './partial-files.js';

const MARK_PREFIX = '.scarfs-unfinished-';

/** The empty file that stands in a copy of `origin` until that is finished. Its name does not give `origin` away. */
export function markIn(folder: Buffer, origin: string): Buffer {
  const digest = createHash('sha256').update(`${MARK_PREFIX}${origin}`).digest('hex');
  return joinPath(folder, Buffer.from(MARK_PREFIX + digest.slice(0, 16)));
}

export function isMarkName(name: string): boolean {
  return name.startsWith(MARK_PREFIX);
}

export function lookAt(path: Buffer): Promise<BigIntStats | null> {
  return fs.lstat(path, { bigint: true }).catch((error: unknown) => {
    if (codeOf(error) !== 'ENOENT') throw error;
    return null;
  });
}

/** Another user's mark must not lead us into their folders. Some file systems give our files an owner of their own. */
export async function isOwnMark(mark: Buffer): Promise<boolean> {
  const found = await lookAt(mark);
  if (!found?.isFile() || found.nlink > 1) return false;
  const probe = partialFor(mark);
  await fs.writeFile(probe, '', { flag: 'wx' });
  return (await lookAt(probe).finally(() => fs.unlink(probe)))?.uid === found.uid;
}

/** Closes a folder of the earlier run to other users again, and removes the file that a kill left half written. */
export async function reopenFolder(folder: Buffer): Promise<void> {
  await fs.chmod(folder, 0o700).catch(() => undefined);
  for (const name of await fs.readdir(folder)) {
    if (isPartialName(name)) await fs.rm(joinPath(folder, Buffer.from(name)), { force: true });
  }
}

/** The content with its holes as zeros. A piece lasts until the next. */
export async function* bytesOf(item: Item): AsyncGenerator<Buffer> {
  let position = 0;
  function* zerosUpTo(end: number): Generator<Buffer> {
    for (; position < end; position = Math.min(end, position + CHUNK_BYTES))
      yield Buffer.alloc(Math.min(CHUNK_BYTES, end - position));
  }
  for await (const { offset, bytes } of item.content()) {
    yield* zerosUpTo(offset);
    yield bytes;
    position = offset + bytes.length;
  }
  yield* zerosUpTo(item.sizeBytes);
}

async function hasContent(path: Buffer, item: Item, step: () => void): Promise<boolean> {
  const file = await fs.open(path, constants.O_RDONLY | constants.O_NOFOLLOW);
  try {
    for await (const bytes of bytesOf(item)) {
      const { buffer, bytesRead } = await file.read(Buffer.alloc(bytes.length), 0, bytes.length);
      if (!buffer.subarray(0, bytesRead).equals(bytes)) return false;
      step();
    }
    return true;
  } finally {
    await file.close();
  }
}

/** Whether what is at `path` is `item`. A file of the right size is read only if its time is another. */
export async function isCopyOf(path: Buffer, found: BigIntStats, item: Item, step: () => void): Promise<boolean> {
  if ((Number(found.mode) & constants.S_IFMT) !== (item.mode & constants.S_IFMT)) return false;
  if (isSymlink(item)) return item.target.equals(await fs.readlink(path, 'buffer'));
  if (!isFile(item)) return isDirectory(item) || Number(found.rdev) === item.rdev;
  if (Number(found.size) !== item.sizeBytes) return false;
  const mtimeNs = BigInt(item.mtime.s) * 1_000_000_000n + BigInt(item.mtime.ns);
  return found.mtimeNs === mtimeNs || hasContent(path, item, step);
}
