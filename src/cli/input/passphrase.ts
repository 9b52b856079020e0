import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import type { Readable } from 'node:stream';
import type { Command } from 'commander';
import { ScarfsError } from '../../errors.js';
import type { Secret } from '../../home/key-file.js';
import { systemReason } from '../output/failure.js';
import { warn } from '../output/terminal.js';
import { globalsOf } from './options.js';
import { askHidden } from './prompt.js';
import { decodeSecret, MAX_SECRET_BYTES } from './secret-text.js';

const NO_SOURCE =
  'A passphrase is needed and there is no terminal to ask on. ' +
  'Give --passphrase-file or --passphrase-command, or set SCARFS_PASSPHRASE_FILE.';

/** A pipe can be read only once, and nobody wants to be asked twice. */
let known: Promise<string> | undefined;

async function readBounded(stream: Readable): Promise<Buffer> {
  let bytes = Buffer.alloc(0);
  for await (const chunk of stream) {
    bytes = Buffer.concat([bytes, chunk as Buffer]);
    if (bytes.length > MAX_SECRET_BYTES) break;
  }
  return bytes;
}

/** `-` is standard input. `what` is "passphrase" or the like. */
export async function readSecretFile(path: string, what: string): Promise<string> {
  const stream = path === '-' || path === '/dev/stdin' ? process.stdin : createReadStream(path);
  const bytes = await readBounded(stream).catch((error: unknown) => {
    throw new ScarfsError('failed', `Cannot read the ${what} file ${path}: ${systemReason(error)}.`);
  });
  return decodeSecret(bytes, `The ${what} file ${path}`);
}

async function readFromCommand(shellCommand: string): Promise<string> {
  const child = spawn(shellCommand, { shell: true, stdio: ['inherit', 'pipe', 'inherit'] });
  const [bytes, [status, signal]] = await Promise.all([readBounded(child.stdout), once(child, 'exit')]);
  if (status !== 0 && bytes.length <= MAX_SECRET_BYTES) {
    throw new ScarfsError('failed', `The passphrase command failed (${signal ?? `exit status ${status}`}).`);
  }
  return decodeSecret(bytes, 'The output of the passphrase command');
}

function readUnattended(command: Command): Promise<string> | null {
  const { passphraseFile, passphraseCommand } = globalsOf(command);
  if (passphraseFile !== undefined && passphraseCommand !== undefined) {
    throw new ScarfsError('usage', 'Give --passphrase-file or --passphrase-command, not both.');
  }
  if (passphraseCommand) return readFromCommand(passphraseCommand);
  const file = passphraseFile ?? (process.env.SCARFS_PASSPHRASE_FILE || undefined);
  return file === undefined ? null : readSecretFile(file, 'passphrase');
}

async function ask(question: string, withoutTerminal: string): Promise<string> {
  const answer = await askHidden(question, withoutTerminal);
  if (answer === '') throw new ScarfsError('usage', 'The passphrase is empty. Give one that is not.');
  return answer.normalize('NFC');
}

export async function askNewPassphrase(withoutTerminal: string): Promise<string> {
  const first = await ask('New passphrase: ', withoutTerminal);
  if (first === (await ask('The same again: ', withoutTerminal))) return first;
  throw new ScarfsError('usage', 'The two passphrases differ. Nothing was changed.');
}

export function readPassphrase(command: Command): Promise<string> {
  known ??= readUnattended(command) ?? ask('Passphrase: ', NO_SOURCE);
  return known;
}

/** Such spaces count, and whoever later types what they saw in the file would be locked out. */
export function warnOfHiddenSpaces(passphrase: string): string {
  if (/^ | $|[^\S ]/.test(passphrase)) {
    warn('The passphrase has a space at one end, a tab or a special space. It must always be given just so.');
  }
  return passphrase;
}

/** For something that is being made: a prompt asks twice. */
export function readNewPassphrase(command: Command): Promise<string> {
  known ??= (readUnattended(command) ?? askNewPassphrase(NO_SOURCE)).then(warnOfHiddenSpaces);
  return known;
}

/** What opens a volume. */
export async function readSecret(command: Command): Promise<Secret> {
  const { recoveryKeyFile } = globalsOf(command);
  if (recoveryKeyFile === undefined) return { passphrase: await readPassphrase(command) };
  known ??= readSecretFile(recoveryKeyFile, 'recovery key');
  return { recoveryKey: await known };
}

/** Whether `readSecret` would do without a prompt. */
export function hasUnattendedSecret(command: Command): boolean {
  const { passphraseFile, passphraseCommand, recoveryKeyFile } = globalsOf(command);
  return Boolean(passphraseFile || passphraseCommand || recoveryKeyFile || process.env.SCARFS_PASSPHRASE_FILE);
}
