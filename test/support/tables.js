import { closeSync, mkdtempSync, openSync, rmSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createTable } from '../../dist/stores/table/create.js';

export const MIB = 1024 * 1024;
export const CHEAP_COST = { memoryKiB: 8, passes: 1 };

/** A path in a folder that is removed after the test. */
export function newTablePath(t) {
  const folder = mkdtempSync(join(tmpdir(), 'scarfs-table-'));
  t.after(() => rmSync(folder, { recursive: true }));
  return join(folder, 'a täble');
}

export async function newTable(t, sizeBytes = MIB, unitSizeBytes = 4096) {
  const path = newTablePath(t);
  await createTable(path, sizeBytes, { unitSizeBytes });
  return path;
}

export function overwrite(path, offset, bytes) {
  const descriptor = openSync(path, 'r+');
  writeSync(descriptor, bytes, 0, bytes.length, offset);
  closeSync(descriptor);
}

/** The offsets of the 4 KiB pages after the header in which two images of a table differ. */
export function changedPages(before, after) {
  const offsets = [];
  for (let at = 8192; at < before.length; at += 4096) {
    if (before.compare(after, at, at + 4096, at, at + 4096) !== 0) offsets.push(at);
  }
  return offsets;
}

/** Whether byte values are level, far beyond chance, and no 16-byte block comes twice. */
export function looksRandom(bytes) {
  const counts = new Uint32Array(256);
  for (let at = 0; at < bytes.length; at++) counts[bytes[at]]++;
  const expected = bytes.length / 256;
  const chiSquared = counts.reduce((sum, count) => sum + (count - expected) ** 2 / expected, 0);
  const blocks = Array.from({ length: bytes.length / 16 }, (_, index) =>
    bytes.toString('latin1', index * 16, index * 16 + 16),
  );
  return chiSquared < 450 && new Set(blocks).size === blocks.length;
}
