import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import type { Command } from 'commander';
import { readUpTo } from '../../../../stores/text.js';
import { resemblesRecoveryKey } from '../../../codec/recovery-key.js';
import { ScarfsError } from '../../../errors.js';
import type { Secret } from '../../../home/key-file.js';
import { rememberedIn } from '../../config/settings.js';
import { type Failure, systemReason } from '../../output/failure.js';
import { warn } from '../../output/terminal.js';
import type { GlobalOptions } from '../options.js';
import { globalsOf, homeOf } from '../options.js';
import { isStandardInput, standardInput } from '../standard-input.js';
import { adviseOnNewPassphrase, suspicionOf } from './passphrase-advice.js';
import { askHidden } from './prompt.js';
import {
  decodeCommandOutput,
  decodeRecoveryKey,
  decodeSecret,
  isSavedRecoveryKey,
  MAX_SECRET_BYTES,
} from './secret-text.js';

const NO_SOURCE =
  'A passphrase is needed and there is no terminal to ask on. ' +
  'Give --passphrase-file or --passphrase-command, set one with "scarfs config", or set SCARFS_PASSPHRASE_FILE.';

/** A pipe can be read only once, and nobody wants to be asked twice. */
let known: Promise<string> | undefined;
/** Set once a passphrase has been read to open something. */
let suspicion: string | null = null;

/** `volume` also takes a recovery key, however it was saved. */
type Purpose = 'new' | 'name' | 'volume';

/** `-` is standard input. `what` is "passphrase" or the like. */
function readBytes(path: string, what: string): Promise<Buffer> {
  const stream = isStandardInput(path) ? standardInput(`the ${what}`) : createReadStream(path);
  return readUpTo(stream, MAX_SECRET_BYTES).catch((error: unknown) => {
    throw new ScarfsError('failed', `Cannot read the ${what} file ${path}: ${systemReason(error)}.`);
  });
}

export async function readSecretFile(path: string, what: string, purpose: Purpose = 'new'): Promise<string> {
  const bytes = await readBytes(path, what);
  const isKey = purpose === 'volume' && isSavedRecoveryKey(bytes, false);
  return (isKey ? decodeRecoveryKey : decodeSecret)(bytes, `The ${what} file ${path}`);
}

async function readFromCommand(shellCommand: string, purpose: Purpose): Promise<string> {
  const child = spawn(shellCommand, { shell: true, stdio: ['inherit', 'pipe', 'inherit'] });
  const [bytes, [status, signal]] = await Promise.all([readUpTo(child.stdout, MAX_SECRET_BYTES), once(child, 'exit')]);
  if (status !== 0 && bytes.length <= MAX_SECRET_BYTES) {
    throw new ScarfsError('failed', `The passphrase command failed (${signal ?? `exit status ${status}`}).`);
  }
  const source = 'The output of the passphrase command';
  if (purpose === 'volume' && isSavedRecoveryKey(bytes, true)) return decodeRecoveryKey(bytes, source);
  const { line, hasMore, isFirst } = decodeCommandOutput(bytes, source);
  if (!isFirst)
    warn(`${source} has an empty first line, so a later one is used. Check that it is the passphrase, and no note.`);
  if (hasMore && purpose === 'new') warn('The passphrase is the first line of the several that its command printed.');
  return line;
}

/** What the home remembers opens its volume and nothing else, and gives way to flags and the environment. */
function sourcesOf(command: Command, purpose: Purpose): Pick<GlobalOptions, 'passphraseFile' | 'passphraseCommand'> {
  const given = globalsOf(command);
  const isGiven =
    given.passphraseFile !== undefined || given.passphraseCommand !== undefined || process.env.SCARFS_PASSPHRASE_FILE;
  return isGiven || purpose !== 'volume' ? given : rememberedIn(homeOf(command));
}

function readUnattended(command: Command, purpose: Purpose): Promise<string> | null {
  const { passphraseFile, passphraseCommand } = sourcesOf(command, purpose);
  if (passphraseFile !== undefined && passphraseCommand !== undefined) {
    throw new ScarfsError('usage', 'Give --passphrase-file or --passphrase-command, not both.');
  }
  if (passphraseCommand) return readFromCommand(passphraseCommand, purpose);
  const file = passphraseFile ?? (process.env.SCARFS_PASSPHRASE_FILE || undefined);
  return file === undefined ? null : readSecretFile(file, 'passphrase', purpose);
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

export async function readPassphrase(command: Command, purpose: Purpose = 'name'): Promise<string> {
  known ??= readUnattended(command, purpose) ?? ask('Passphrase: ', NO_SOURCE);
  const passphrase = await known;
  suspicion = resemblesRecoveryKey(passphrase) ? null : suspicionOf(passphrase);
  return passphrase;
}

/** Adds what may be wrong with the passphrase that was read, if the failure may come from that. */
export function withPassphraseHint({ kind, message }: Failure): string {
  // Whoever finds nothing under a name cannot tell whether the name or the passphrase is wrong.
  const mayBeCause = kind === 'wrong-passphrase' || message.includes('name and passphrase');
  return mayBeCause && suspicion !== null ? `${message} ${suspicion}` : message;
}

/** For something that is being made: a prompt asks twice. */
export function readNewPassphrase(command: Command): Promise<string> {
  known ??= (readUnattended(command, 'new') ?? askNewPassphrase(NO_SOURCE)).then(adviseOnNewPassphrase);
  return known;
}

/** What opens a volume. */
export async function readSecret(command: Command): Promise<Secret> {
  const { recoveryKeyFile: path } = globalsOf(command);
  if (path === undefined) return { passphrase: await readPassphrase(command, 'volume') };
  known ??= readBytes(path, 'recovery key').then((bytes) => decodeRecoveryKey(bytes, `The recovery key file ${path}`));
  return { recoveryKey: await known };
}

/** Whether `readSecret` would do without a prompt. */
export function hasUnattendedSecret(command: Command): boolean {
  const [{ passphraseFile, passphraseCommand }, { recoveryKeyFile }] = [
    sourcesOf(command, 'volume'),
    globalsOf(command),
  ];
  return Boolean(passphraseFile || passphraseCommand || recoveryKeyFile || process.env.SCARFS_PASSPHRASE_FILE);
}
