import { rmSync } from 'node:fs';
import { type FileHandle, open, rename, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { syncFolder } from '../../../stores/directory/plain-disk.js';
import { ScarfsError } from '../../errors.js';
import { PARTIAL_REMAINS, partialFor, removeAbandoned } from '../../transfer/partial-files.js';
import { resolveLinks } from '../input/local-paths.js';
import { EXIT } from './exit.js';
import { systemReason } from './failure.js';
import { warn } from './terminal.js';

type Pieces = AsyncIterable<Buffer>;

async function fill(file: FileHandle, pieces: Pieces, finish?: () => Promise<void>): Promise<void> {
  try {
    for await (const piece of pieces) await file.writeFile(piece);
    await finish?.();
  } finally {
    await file.close();
  }
}

async function replaceFile(path: string, mode: number, pieces: Pieces): Promise<void> {
  for (const other of await removeAbandoned(Buffer.from(path))) warn(`${PARTIAL_REMAINS}: ${other}`);
  const partial = partialFor(Buffer.from(path));
  const file = await open(partial, 'wx', mode);
  // A second Ctrl-C ends the process without unwinding.
  const removePartial = (): void => rmSync(partial, { force: true });
  process.once('exit', removePartial);
  try {
    await fill(file, pieces, () => file.sync());
    await rename(partial, path);
  } finally {
    process.off('exit', removePartial);
    removePartial();
  }
  await syncFolder(dirname(path));
}

export function isStandardOutput(path: string): boolean {
  return path === '-' || path === '/dev/stdout';
}

/** Lends `work` a writer to standard output. */
export async function withStandardOutput(
  json: boolean | undefined,
  work: (write: (bytes: Buffer) => Promise<void>) => Promise<unknown>,
): Promise<void> {
  if (json) throw new ScarfsError('usage', 'The file and --json cannot both go to standard output. Leave one out.');
  const write = (bytes: Buffer): Promise<void> =>
    new Promise((resolve, reject) => process.stdout.write(bytes, (error) => (error ? reject(error) : resolve())));
  await unlessReaderLeft(work(write));
}

/** A reader that leaves early, as `head` does, needs no message. */
async function unlessReaderLeft(writing: Promise<unknown>): Promise<void> {
  await writing.catch((error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') throw error;
    process.exitCode = EXIT.failed;
  });
}

/** A file appears whole or stays as it was. `-`, a pipe and a device get the pieces as they come. */
export async function writeOutput(path: string, pieces: Pieces): Promise<void> {
  if (isStandardOutput(path)) return unlessReaderLeft(pipeline(pieces, process.stdout, { end: false }));
  const existing = await stat(path).catch(() => null);
  if (existing?.isDirectory() || path === '' || path.endsWith('/')) {
    throw new ScarfsError('usage', `${path || '.'} is a folder. Name a file.`);
  }
  try {
    if (existing && !existing.isFile()) await fill(await open(path, 'w'), pieces);
    else await replaceFile(await resolveLinks(path), (existing?.mode ?? 0o600) & 0o777, pieces);
  } catch (error) {
    if (!(error as NodeJS.ErrnoException).syscall) throw error;
    throw new ScarfsError('failed', `Cannot write ${path}: ${systemReason(error)}.`);
  }
}
