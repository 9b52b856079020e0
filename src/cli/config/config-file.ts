/** The file in which a home remembers settings. It never goes to a store, and nothing from a store goes into it. */
import { closeSync, fstatSync, openSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { decodeExactly, linesOf } from '../../../stores/text.js';
import { ScarfsError } from '../../errors.js';
import { systemReason } from '../output/failure.js';

/** By the name of a setting: its value as it was typed. */
export type Config = Record<string, string | string[] | boolean>;

export function configPath(home: string): string {
  return join(home, 'config.json');
}

/** The parser's own message would quote the file. */
function syntaxFault(text: string, error: unknown): string {
  if (text.trim() === '') return 'is empty';
  const position = /position (\d+)/.exec(String(error))?.[1];
  const where = position === undefined ? '' : ` at line ${linesOf(text.slice(0, Number(position))).length}`;
  return `is not JSON${where}, which allows no comments, no comma before a closing bracket, and only double quotes`;
}

function parse(bytes: Buffer, path: string): Config {
  const refusal = (fault: string): ScarfsError =>
    new ScarfsError('failed', `${path} ${fault}. Mend it, or delete it and use "scarfs config set".`);
  const text = decodeExactly(bytes);
  if (text === null) throw refusal('is not text in UTF-8 or UTF-16');
  let values: unknown;
  try {
    values = JSON.parse(text);
  } catch (error) {
    throw refusal(syntaxFault(text, error));
  }
  if (typeof values !== 'object' || values === null || Array.isArray(values))
    throw refusal('is not a JSON object of settings');
  const config: Config = {};
  for (const [name, given] of Object.entries(values)) {
    const value = typeof given === 'number' ? String(given) : given;
    if (typeof value !== 'boolean' && ![value].flat().every((one) => typeof one === 'string'))
      throw refusal(`gives ${name} a value that is no text, number, list of texts, true or false`);
    config[name] = value;
  }
  return config;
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
