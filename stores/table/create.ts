/** Making a table and making it larger. Neither needs a key. */
import { randomFill } from 'node:crypto';
import { type FileHandle, open, rm, statfs } from 'node:fs/promises';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import { faultOf, StoreError } from '../store.js';
import { encodeHeader, type Header, newHeader } from './header.js';
import {
  DEFAULT_SLOT_BYTES,
  endFor,
  endOf,
  FIRST_SEGMENT_OFFSET,
  isAllowedSlotSize,
  MAX_SEGMENTS,
  PAGE_BYTES,
  STAMP_BYTES,
} from './layout.js';
import { acquireLock } from './lock.js';
import { TableFile, tableErrorOf, writeFully } from './table-file.js';

const CHUNK_BYTES = 4 * 1024 * 1024;
const MIN_TABLE_BYTES = 256 * 1024;

export interface FillOptions {
  signal?: AbortSignal;
  onProgress?: (doneBytes: number, totalBytes: number) => void;
}

function requireRoomForSlot(sizeBytes: number, start: number, slotBytes: number, subject: string): void {
  const slotPages = Math.ceil((slotBytes + STAMP_BYTES) / PAGE_BYTES);
  const minBytes = Math.max(MIN_TABLE_BYTES, start + slotPages * PAGE_BYTES);
  if (Number.isSafeInteger(sizeBytes) && sizeBytes >= minBytes) return;
  throw new StoreError('refused', `${subject}. Give a size of ${minBytes / 1024}K or more.`);
}

export function requireTableSize(sizeBytes: number, slotBytes: number): void {
  requireRoomForSlot(sizeBytes, FIRST_SEGMENT_OFFSET, slotBytes, 'That is too small for a table');
}

async function requireFreeSpace(path: string, neededBytes: number): Promise<void> {
  const { bavail, bsize, blocks } = await statfs(path);
  if (blocks === 0 || neededBytes <= bavail * bsize) return;
  const freeMiB = Math.floor((bavail * bsize) / 2 ** 20);
  throw new StoreError('full', `The disk of ${path} has only ${freeMiB} MiB free. Give a smaller size.`);
}

/** Durable on return. */
async function fill(
  handle: FileHandle,
  start: number,
  end: number,
  { signal, onProgress }: FillOptions,
): Promise<void> {
  const chunk = Buffer.allocUnsafe(CHUNK_BYTES);
  for (let offset = start; offset < end; offset += CHUNK_BYTES) {
    const bytes = chunk.subarray(0, end - offset);
    await promisify(randomFill)(bytes);
    await writeFully(handle, bytes, offset);
    onProgress?.(offset + bytes.length - start, end - start);
    signal?.throwIfAborted();
  }
  await handle.datasync();
}

async function syncFolder(path: string): Promise<void> {
  const folder = await open(path, 'r');
  await folder.sync().finally(() => folder.close());
}

function failure(error: unknown, path: string, { signal }: FillOptions): unknown {
  return signal?.aborted && error === signal.reason ? error : tableErrorOf(error, path, 'write');
}

/** Fills a new file with random bytes. The header comes last, so an unfinished file is never taken for a table. */
export async function createTable(
  path: string,
  sizeBytes: number,
  options: FillOptions & { unitSizeBytes?: number } = {},
): Promise<Header> {
  const slotBytes = options.unitSizeBytes ?? DEFAULT_SLOT_BYTES;
  if (!isAllowedSlotSize(slotBytes))
    throw new StoreError('refused', 'A unit size is a whole number of KiB, from 4K to 4M.');
  requireTableSize(sizeBytes, slotBytes);
  const handle = await open(path, 'wx', 0o600).catch((error: NodeJS.ErrnoException) => {
    if (error.code === 'EEXIST') throw new StoreError('refused', `${path} exists already. Name a new file.`);
    if (error.code === 'ENOENT')
      throw new StoreError('refused', `The folder ${dirname(path)} is missing. Create it first.`);
    throw tableErrorOf(error, path, 'write');
  });
  try {
    await requireFreeSpace(path, sizeBytes);
    await fill(handle, FIRST_SEGMENT_OFFSET, sizeBytes, options);
    const header = newHeader({ slotBytes, segmentEnds: [endFor(sizeBytes)] });
    await writeFully(handle, Buffer.concat([encodeHeader(header), encodeHeader(header)]), 0);
    await handle.datasync();
    await syncFolder(dirname(path));
    return header;
  } catch (error) {
    await rm(path, { force: true });
    throw failure(error, path, options);
  } finally {
    await handle.close();
  }
}

async function extend(file: TableFile, sizeBytes: number, options: FillOptions): Promise<void> {
  const header = await file.load();
  const end = endOf(header);
  const { size: formerBytes } = await file.handle.stat();
  const addsSegment = endFor(sizeBytes) !== end;
  if (addsSegment) {
    requireRoomForSlot(sizeBytes, end, header.slotBytes, `The table ${file.path} can only grow, by a slot or more`);
    if (header.segmentEnds.length === MAX_SEGMENTS) {
      const advice = 'Create a larger table and move the data there';
      throw faultOf('refused', `The table ${file.path}`, `has grown ${MAX_SEGMENTS - 1} times, the limit. ${advice}.`);
    }
  }
  await requireFreeSpace(file.path, sizeBytes - formerBytes);
  try {
    // What an interrupted growth left past the end may have gaps, so it is written again.
    await fill(file.handle, Math.min(formerBytes, end), sizeBytes, options);
  } catch (error) {
    // Once a short table is refilled to its end, others may write there.
    if (formerBytes >= end) await file.handle.truncate(formerBytes);
    throw error;
  }
  await file.handle.truncate(sizeBytes);
  if (!addsSegment) return;
  const unlock = await file.lock();
  try {
    await file.load();
    await file.save({ segmentEnds: [...header.segmentEnds, endFor(sizeBytes)] });
  } finally {
    await unlock();
  }
}

/**
 * Grows the file to `sizeBytes`, also while it is in use. The new segment counts only once it is
 * durable. Given its present size, a table that was cut short is refilled.
 */
export async function growTable(path: string, sizeBytes: number, options: FillOptions = {}): Promise<Header> {
  let file: TableFile | undefined;
  try {
    file = await TableFile.open(path, 'write');
    const unlock = await acquireLock(`scarfs-grow-${file.identity}`, 0);
    if (!unlock) throw faultOf('unavailable', `The table ${path}`, `is being grown already. Wait for that to end.`);
    await extend(file, sizeBytes, options).finally(unlock);
    return file.header;
  } catch (error) {
    throw failure(error, path, options);
  } finally {
    await file?.handle.close();
  }
}
