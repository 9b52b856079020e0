/** `export` and `import`. */
import { ROOT_INO } from '../../mount/filesystem.js';
import { ScarfsError } from '../errors.js';
import { pathOrCopy } from '../files/browsing/copies.js';
import type { Files } from '../files/files.js';
import { isDirectory, isFile } from '../files/nodes.js';
import { findPath, pathText, resolvePath } from '../files/paths.js';
import type { Job } from '../job.js';
import { Copier } from './inward/copier.js';
import { readAhead } from './inward/read-ahead.js';
import type { Foresight } from './inward/sieve.js';
import { Sieve } from './inward/sieve.js';
import type { Surroundings } from './inward/surroundings.js';
import { pathsToAvoid } from './inward/surroundings.js';
import { VolumeSink } from './inward/volume-sink.js';
import { codeOf, lastName, reasonOf, Tally, type TransferReport, writeTree } from './items.js';
import { writeLocalTree } from './local-sink.js';
import type { LocalItem } from './local-source.js';
import { LocalSource } from './local-source.js';
import { type OutputJob, writeToOutput } from './output-sink.js';
import { System, WITHOUT_ADDON } from './system.js';
import { measure, readVolumeTree } from './volume-source.js';

/** Local paths are absolute and hold no symlink. None lies under the volume's mount point. */
export interface ExportRequest {
  readonly path: Buffer;
  /** Null hands a file's content to the job's `output`. */
  readonly destination: Buffer | null;
  /** What is read is not marked to move. */
  readonly unmarked?: boolean;
}

export interface ImportRequest {
  readonly source: Buffer;
  readonly path: Buffer;
  readonly overwrite?: boolean;
  /** Left out if it lies below the source. */
  readonly mountPoint?: string;
}

export async function exportTree(
  files: Files,
  { path, destination }: ExportRequest,
  job: OutputJob,
): Promise<TransferReport> {
  const top = resolvePath(files.fileSystem, pathOrCopy(files, path));
  const tally = new Tally('Exporting', job, job.onProgress ? await measure(files, top) : 0);
  const items = readVolumeTree(files, top, lastName(path));
  const origin = `${files.nodes.keyList.settings.require('constants').salt} ${path.toString('hex')}`;
  if (destination === null) await writeToOutput(items, job, tally);
  else await writeLocalTree(items, { destination, top: path, system: System.load(), origin }, tally);
  requireStillThere(files, top.ino);
  return tally.finish();
}

/** A walk takes what vanishes for removed, which would hide that a whole snapshot went. */
export function requireStillThere(files: Files, ino: number): void {
  try {
    files.nodes.get(ino);
  } catch (cause) {
    throw new ScarfsError('failed', 'It was deleted while it was being copied, so the copy is incomplete.', { cause });
  }
}

export async function importTree(
  files: Files,
  surroundings: Surroundings,
  request: ImportRequest,
  job: Job,
): Promise<TransferReport> {
  const { source, path, overwrite = false, mountPoint } = request;
  const avoided = await pathsToAvoid(surroundings, [source], mountPoint);
  const [tally, system] = [new Tally('Importing', job), System.load()];
  if (!system) tally.warn(WITHOUT_ADDON, source);
  const [copier, top] = [new Copier(files, tally, surroundings.damaged), findPath(files, path)];
  const sieve = new Sieve(copier, top && isDirectory(top) ? top.ino : null);
  const foresee = (item: LocalItem): Foresight => {
    // Without --overwrite a file that is there is read back, whatever its stamp says.
    const foreseen = overwrite ? sieve.foresee(item) : isFile(item) && !item.repeats ? 'read' : 'unread';
    if (foreseen === 'unchanged') tally.count(item);
    return foreseen;
  };
  const items = readAhead(new LocalSource(system, avoided, tally).readRuns(source), system, foresee);
  const sink = new VolumeSink(copier, path, overwrite, tally);
  try {
    await writeTree(items, sink, source, tally);
  } catch (error) {
    if (typeof codeOf(error) !== 'string') throw error;
    throw new ScarfsError('failed', `Cannot import ${pathText(source)} as ${pathText(path)}: ${reasonOf(error)}.`);
  }
  await files.fileSystem.fsync(ROOT_INO);
  return { ...tally.finish(), destination: pathText(sink.topPath) };
}
