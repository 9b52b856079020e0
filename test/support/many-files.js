import assert from 'node:assert/strict';
import { createCipheriv, createHash } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

/** The bytes that a file of this name and size has. */
export function bytesFor(name, sizeBytes) {
  const key = createHash('sha256').update(name).digest();
  return createCipheriv('aes-256-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(sizeBytes));
}

/** Fills a new folder with files named PREFIX-0 and so on. */
export function writeMany(folder, prefix, count, sizeBytes = 1000, options = {}) {
  mkdirSync(folder, { recursive: true });
  for (let index = 0; index < count; index++) {
    const name = `${prefix}-${index}`;
    writeFileSync(join(folder, name), bytesFor(name, sizeBytes), options);
  }
}

/** Sorts the names in a folder into those that give their own bytes and those that give an I/O error. */
export function readMany(folder) {
  const found = { whole: [], failing: [] };
  for (const name of readdirSync(folder).sort()) {
    try {
      const bytes = readFileSync(join(folder, name));
      assert.ok(bytes.length > 0 && bytes.equals(bytesFor(name, bytes.length)), `${name} has wrong bytes`);
      found.whole.push(name);
    } catch (error) {
      if (error.code !== 'EIO') throw error;
      found.failing.push(name);
    }
  }
  return found;
}

export function flipBit(path, at) {
  const bytes = readFileSync(path);
  bytes[at] ^= 4;
  writeFileSync(path, bytes);
}
