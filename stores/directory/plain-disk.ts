/** The directory store's file operations in Node alone. native/disk.c does the same in fewer steps. */
import { constants } from 'node:fs';
import { type FileHandle, lstat, open, rmdir, stat, unlink } from 'node:fs/promises';
import { join } from 'node:path';
import { type GetResult, MAX_LABEL_BYTES } from '../store.js';
import {
  codedError,
  codeOf,
  type Disk,
  FILE_TIME_S,
  type Folder,
  LABEL_FILE,
  tolerate,
  VANISHED,
  WRONG_LABEL,
} from './disk.js';

const { O_CREAT, O_DIRECTORY, O_EXCL, O_NOATIME = 0, O_NOFOLLOW, O_NONBLOCK, O_RDONLY, O_WRONLY } = constants;
/** Whoever holds the folder may have put a symlink or a FIFO under any name. */
const WARY = O_NOFOLLOW | O_NONBLOCK;
/** Faults of one file, as opposed to those of the disk or this process. */
const UNREADABLE = ['ELOOP', 'ENXIO', 'EOPNOTSUPP', 'EACCES', 'EPERM', 'EISDIR', 'EIO', 'EBADMSG', 'EUCLEAN'];

async function using<T>(file: FileHandle, work: (file: FileHandle) => Promise<T>): Promise<T> {
  try {
    return await work(file);
  } finally {
    await file.close();
  }
}

/** Only a file's owner may ask that its access time stay as it is. */
async function openToRead(path: string): Promise<FileHandle> {
  return (await open(path, O_RDONLY | WARY | O_NOATIME).catch(tolerate('EPERM'))) ?? open(path, O_RDONLY | WARY);
}

async function readInto(file: FileHandle, into: Buffer): Promise<number> {
  let filledBytes = 0;
  while (filledBytes < into.length) {
    const { bytesRead } = await file.read(into, filledBytes, into.length - filledBytes, filledBytes);
    if (bytesRead === 0) break;
    filledBytes += bytesRead;
  }
  return filledBytes;
}

/** A label that is too long is cut short, and one that is no file is empty: both then read as damaged. */
export async function readLabelFile(folderPath: string): Promise<Buffer | null> {
  try {
    return await using(await openToRead(join(folderPath, LABEL_FILE)), async (file) => {
      const label = Buffer.alloc(MAX_LABEL_BYTES);
      return label.subarray(0, (await file.stat()).isFile() ? await readInto(file, label) : 0);
    });
  } catch (error) {
    return ['ELOOP', 'ENXIO', 'EIO', 'EBADMSG', 'EUCLEAN'].includes(codeOf(error))
      ? Buffer.alloc(0)
      : tolerate('ENOENT')(error);
  }
}

export async function requireFolder({ path, label }: Folder): Promise<void> {
  if (label && (await readLabelFile(path))?.equals(label)) return;
  await stat(`${path}/.`);
  if (label) throw codedError(WRONG_LABEL);
}

/** A folder with something in it is not ours, and stays. */
export async function removeFile(path: string): Promise<void> {
  try {
    await unlink(path);
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return;
    const found = await lstat(path).catch(tolerate('ENOENT'));
    if (found?.isDirectory()) await rmdir(path).catch(tolerate('ENOTEMPTY', 'EEXIST'));
    else if (found) throw error;
  }
}

/** An ordinary file is rewritten where it is, so that putting the same bytes again cannot lose them. */
async function openExisting(path: string): Promise<FileHandle> {
  const found = await lstat(path);
  const isOrdinary = found.isFile() && found.nlink <= 1;
  const file = isOrdinary ? await open(path, O_WRONLY | WARY).catch(tolerate('EACCES')) : null;
  if (file) return file;
  await removeFile(path);
  return open(path, O_WRONLY | O_CREAT | WARY);
}

/** False if it may not replace the file that is there. */
export async function writeFile(path: string, bytes: Buffer, mayReplace = true): Promise<boolean> {
  const created = await open(path, O_WRONLY | O_CREAT | O_EXCL).catch(tolerate('EEXIST'));
  if (!created && !mayReplace) return false;
  try {
    await using(created ?? (await openExisting(path)), async (file) => {
      await file.writeFile(bytes);
      if (!created && (await file.stat()).size > bytes.length) await file.truncate(bytes.length);
      await file.utimes(FILE_TIME_S, FILE_TIME_S).catch(() => {});
    });
  } catch (error) {
    if (created) await unlink(path).catch(() => {});
    throw error;
  }
  return true;
}

export async function syncFile(path: string): Promise<void> {
  const file = await open(path, O_RDONLY | WARY).catch(tolerate('ENOENT', 'ELOOP'));
  if (!file) throw codedError(VANISHED);
  await using(file, () => file.datasync());
}

/** Some network and FUSE file systems cannot sync a folder, and need not. */
export async function syncFolder(path: string): Promise<void> {
  await using(await open(path, O_RDONLY | O_DIRECTORY), (folder) =>
    folder.sync().catch(tolerate('EINVAL', 'ENOTSUP', 'ENOSYS')),
  );
}

async function readUnit(path: string, into: Buffer): Promise<GetResult> {
  try {
    return await using(await openToRead(path), async (file) => {
      const found = await file.stat();
      if (!found.isFile() || found.size !== into.length) return 'damaged';
      return (await readInto(file, into)) === into.length ? 'found' : 'damaged';
    });
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return 'absent';
    if (UNREADABLE.includes(codeOf(error))) return 'damaged';
    throw error;
  }
}

export const plainDisk: Disk = {
  async put(folder, names, units) {
    await requireFolder(folder);
    for (const [index, name] of names.entries()) await writeFile(join(folder.path, name), units[index] as Buffer);
  },
  async putNew(folder, names, units) {
    await requireFolder(folder);
    const results: boolean[] = [];
    for (const name of names)
      results.push(await writeFile(join(folder.path, name), units[results.length] as Buffer, false));
    return results;
  },
  async get(folder, names, into) {
    const results: GetResult[] = [];
    for (const name of names) results.push(await readUnit(join(folder.path, name), into[results.length] as Buffer));
    if (results.some((result) => result !== 'found')) await requireFolder(folder);
    return results;
  },
  async remove(folder, names) {
    await requireFolder(folder);
    for (const name of names) await removeFile(join(folder.path, name));
    // The disk may have gone in between, which makes every file look absent.
    await requireFolder(folder);
  },
  async sync(folder, names) {
    await requireFolder(folder);
    for (const name of names) await syncFile(join(folder.path, name));
    await syncFolder(folder.path);
  },
};
