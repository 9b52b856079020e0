import { randomBytes } from 'node:crypto';
import { mkdir, open, readFile, rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { tolerate } from '../../directory/disk.js';
import { syncFolder } from '../../directory/plain-disk.js';

/** The small JSON files in a peer's folder. */

export type Fields = Readonly<Record<string, unknown>>;

/** Null if there is no such file. One that is not a JSON object has no fields. */
export async function readRecord(path: string): Promise<Fields | null> {
  const text = await readFile(path, 'utf8').catch(tolerate('ENOENT'));
  if (text === null) return null;
  try {
    return Object(JSON.parse(text)) as Fields;
  } catch {
    return {};
  }
}

/** Atomic, durable, and for the owner's eyes only. */
export async function writeRecord(path: string, fields: object): Promise<void> {
  const draft = `${path}.${randomBytes(4).toString('hex')}.new`;
  try {
    const file = await open(draft, 'wx', 0o600);
    try {
      await file.writeFile(`${JSON.stringify(fields, null, 2)}\n`);
      await file.datasync();
    } finally {
      await file.close();
    }
    await rename(draft, path);
  } catch (error) {
    await rm(draft, { force: true });
    throw error;
  }
  await syncFolder(dirname(path));
}

/** Durable on return. `path` is absolute. */
export async function makeFolder(path: string): Promise<void> {
  const first = await mkdir(path, { recursive: true, mode: 0o700 });
  for (let made = path; first !== undefined && made.length >= first.length; made = dirname(made)) {
    await syncFolder(dirname(made)).catch(tolerate('EACCES'));
  }
}

export function isKey(value: unknown): value is string {
  return typeof value === 'string' && /^[0-9a-f]{64}$/.test(value);
}

export function isCount(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}
