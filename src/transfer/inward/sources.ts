/** What `backup` checks of every source before it changes anything. */
import { ScarfsError } from '../../errors.js';
import type { Files } from '../../files/files.js';
import { isDirectory, isFile, SNAPSHOTS_NAME } from '../../files/nodes.js';
import { findPath, namesIn, pathText } from '../../files/paths.js';
import { isValidName } from '../../files/tree.js';
import type { Inode } from '../../keylist/inodes.js';
import { codeOf, joinPath, reasonOf, Tally } from '../items.js';
import type { LocalSource } from '../local-source.js';

/** A disk that has just been formatted has this, and nothing else. */
const LOST_AND_FOUND = Buffer.from('lost+found');

export interface BackupSource {
  /** Absolute, and without symlinks. */
  readonly path: Buffer;
  /** Absolute, with the symlinks that the user went by. */
  readonly typed?: string;
  /** Of its copy. */
  readonly name: Buffer;
}

/** In its plain form, so that one place has one path. */
export function plainPath(path: Buffer): Buffer {
  return namesIn(path).reduce<Buffer>(joinPath, Buffer.from('/'));
}

export function requireOwnPlaces(sources: readonly BackupSource[], folder: Buffer): void {
  const seen = new Map<string, BackupSource>();
  for (const source of sources) {
    const copy = joinPath(folder, source.name);
    if (!isValidName(source.name) || namesIn(copy)[0]?.equals(SNAPSHOTS_NAME))
      throw new ScarfsError(
        'usage',
        `${pathText(copy)} cannot be written in the volume. Give another folder with --to.`,
      );
    const other = seen.get(copy.toString('hex'));
    if (other) {
      const both = `${pathText(other.path)} and ${pathText(source.path)} would both become ${pathText(copy)}`;
      throw new ScarfsError('usage', `${both}. Back up one of them on its own, with --to.`);
    }
    seen.set(copy.toString('hex'), source);
  }
}

function holdsAnything(files: Files, copy: Inode): boolean {
  const { entries, inodes } = files.nodes.keyList;
  if (!isDirectory(copy)) return copy.sizeBytes > 0;
  for (const { name, ino } of entries.list(copy.ino)) {
    const found = name.equals(LOST_AND_FOUND) ? null : inodes.get(ino);
    if (found && (!isDirectory(found) || holdsAnything(files, found))) return true;
  }
  return false;
}

/** Folders alone count for nothing: they may be where disks get mounted. What cannot be read does count. */
async function survey(
  path: Buffer,
  readerFor: (tally: Tally) => LocalSource,
): Promise<{ isFolder: boolean; isEmpty: boolean }> {
  const tally = new Tally('', {});
  const counts = (below: string): boolean =>
    !below.slice(pathText(path).length).split('/').includes(`${LOST_AND_FOUND}`);
  for await (const item of readerFor(tally).read(path)) {
    if (isDirectory(item)) continue;
    if (item.depth === 0) return { isFolder: false, isEmpty: !isFile(item) || item.sizeBytes === 0 };
    if (counts(pathText(item.path))) return { isFolder: true, isEmpty: false };
  }
  return { isFolder: true, isEmpty: !tally.finish().failed.some((one) => counts(one.path)) };
}

/** A disk that is not mounted looks like a missing or an empty folder, and its copy may be all that is left of it. */
export async function requirePresent(
  files: Files,
  { path }: BackupSource,
  copyPath: Buffer,
  { allowEmpty, outcome }: { readonly allowEmpty: boolean; readonly outcome: string },
  readerFor: (tally: Tally) => LocalSource,
): Promise<void> {
  const refusal = (cause: string, advice: string): ScarfsError =>
    new ScarfsError('failed', `Cannot back up ${pathText(path)}: ${cause}. ${outcome} ${advice}`);
  const { isFolder, isEmpty } = await survey(path, readerFor).catch((error: unknown) => {
    if (typeof codeOf(error) !== 'string') throw error;
    throw refusal(reasonOf(error), 'Check its path, and that its disk is mounted.');
  });
  const copy = findPath(files, copyPath);
  if (allowEmpty || !copy || !holdsAnything(files, copy)) return;
  const advice = 'If that is as it should be, pass --allow-empty.';
  if (isDirectory(copy) && !isFolder)
    throw refusal(`it is no folder, but its copy ${pathText(copyPath)} is one`, advice);
  if (!isEmpty) return;
  throw refusal(
    `it is empty, or all excluded, but its copy ${pathText(copyPath)} is not`,
    `Is its disk mounted? ${advice}`,
  );
}
