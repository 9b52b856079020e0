/** The options of `backup` that a home can remember. */

import { createReadStream } from 'node:fs';
import { homedir } from 'node:os';
import { InvalidArgumentError, Option } from 'commander';
import { decodeExactly, linesOf, readUpTo } from '../../../stores/text.js';
import { ScarfsError } from '../../errors.js';
import { systemReason } from '../output/failure.js';
import { standardInput } from './standard-input.js';

const MAX_EXCLUDE_FILE_BYTES = 1024 * 1024;

export interface BackupOptions {
  to?: string;
  exclude?: string[];
  excludeFile?: string[];
  excludeCaches?: boolean;
  oneFileSystem?: boolean;
}

export const collect = (value: string, earlier: string[] = []): string[] => [...earlier, value];

function parseFolder(text: string): string {
  if (/^\/*\.snapshots(\/|$)/.test(text))
    throw new InvalidArgumentError('Snapshots cannot be written. Give another folder.');
  return text;
}

export function backupOptions(): Option[] {
  return [
    new Option('--to <path>', 'the folder of the volume that gets the copies (default: /)').argParser(parseFolder),
    new Option('--exclude <pattern>', 'leave out what matches, as in .gitignore; may be repeated').argParser(collect),
    new Option('--exclude-file <file>', 'take such patterns from a file, one a line; may be repeated').argParser(
      collect,
    ),
    new Option('--exclude-caches', 'leave out what is in a folder that CACHEDIR.TAG marks as a cache'),
    new Option('--no-exclude-caches', 'do not, whatever the home remembers'),
    new Option('--one-file-system', 'leave out what is mounted below a source'),
    new Option('--no-one-file-system', 'do not, whatever the home remembers'),
  ];
}

async function readPatterns(path: string): Promise<string[]> {
  const stream = path === '-' ? standardInput('the patterns') : createReadStream(path);
  const bytes = await readUpTo(stream, MAX_EXCLUDE_FILE_BYTES).catch((error: unknown) => {
    throw new ScarfsError('failed', `Cannot read the exclude file ${path}: ${systemReason(error)}.`);
  });
  const text = bytes.length > MAX_EXCLUDE_FILE_BYTES ? null : decodeExactly(bytes);
  if (text !== null && !text.includes('\0')) return linesOf(text);
  throw new ScarfsError(
    'usage',
    `The exclude file ${path} is not text in UTF-8 or UTF-16 of up to 1 MiB. Save it as plain UTF-8.`,
  );
}

/** No shell has seen a pattern that is in a file or in quotes. It keeps its plain meaning too. */
function withHomeFolder(line: string): string[] {
  const expanded = line.replace(/^(!?)(?:~|\$HOME|\$\{HOME\})(?=\/)/, (_all, sign: string) => sign + homedir());
  return expanded === line ? [line] : [line, expanded];
}

/** Those of files come first, so that one on the command line has the last word. */
export async function excludesOf({ exclude = [], excludeFile = [] }: BackupOptions): Promise<string[]> {
  return [...(await Promise.all(excludeFile.map(readPatterns))).flat(), ...exclude].flatMap(withHomeFolder);
}
