/** The file in which a home remembers settings. It never goes to a store, and nothing from a store goes into it. */
import { closeSync, fstatSync, openSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { decodeExactly } from '../../../stores/text.js';
import { ScarfsError } from '../../errors.js';
import { systemReason } from '../output/failure.js';

/** By the name of a setting: its value as it was typed. */
export type Config = Record<string, string | string[] | boolean>;

export function configPath(home: string): string {
  return join(home, 'config.json');
}

function parse(bytes: Buffer, path: string): Config {
  try {
    const values: unknown = JSON.parse(decodeExactly(bytes)?.trim() ?? '');
    if (typeof values !== 'object' || values === null || Array.isArray(values)) throw new TypeError();
    const entries = Object.entries(values).map(([name, value]) => [
      name,
      typeof value === 'number' ? String(value) : value,
    ]);
    const isValid = (value: unknown): boolean =>
      typeof value === 'boolean' || [value].flat().every((one) => typeof one === 'string');
    if (entries.every(([, value]) => isValid(value))) return Object.fromEntries(entries);
  } catch {
    // The parser's message would quote the file.
  }
  throw new ScarfsError(
    'failed',
    `${path} is not a JSON object of settings. Mend it, or delete it and use "scarfs config set".`,
  );
}

/** `isOwn` says that nobody but this user or root can have written it. */
export function readConfig(home: string): { config: Config; isOwn: boolean } {
  const path = configPath(home);
  let descriptor: number | undefined;
  try {
    descriptor = openSync(path, 'r');
    const { uid, mode } = fstatSync(descriptor);
    const isOwn = (uid === 0 || uid === process.geteuid?.()) && (mode & 0o022) === 0;
    return { config: parse(readFileSync(descriptor), path), isOwn };
  } catch (error) {
    if (error instanceof ScarfsError) throw error;
    if (['ENOENT', 'ENOTDIR'].includes((error as NodeJS.ErrnoException).code ?? '')) return { config: {}, isOwn: true };
    throw new ScarfsError('failed', `Cannot use the home ${home}: ${systemReason(error)}.`);
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
}

export function writeConfig(home: string, config: Config): void {
  const path = configPath(home);
  const draft = `${path}.${process.pid}`;
  try {
    writeFileSync(draft, `${JSON.stringify(config, null, 2)}\n`, { mode: 0o600, flag: 'wx', flush: true });
    renameSync(draft, path);
  } catch (error) {
    rmSync(draft, { force: true });
    throw new ScarfsError('failed', `Cannot write ${path}: ${systemReason(error)}. Nothing was changed.`);
  }
}
