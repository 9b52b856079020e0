import { resolve } from 'node:path';
import { type Command, Option } from 'commander';
import { ScarfsError } from '../../errors.js';
import { homeNamed } from '../config/volume-names.js';

export interface GlobalOptions {
  home?: string;
  volume?: string;
  alertCommand?: string;
  passphraseFile?: string;
  passphraseCommand?: string;
  recoveryKeyFile?: string;
}

export function globalsOf(command: Command): GlobalOptions {
  return command.optsWithGlobals<GlobalOptions>();
}

/** An absolute path. */
export function homeOf(command: Command): string {
  const { home, volume } = globalsOf(command);
  if (home === '') throw new ScarfsError('usage', '--home is empty. Name a folder.');
  if (home === undefined && volume !== undefined) return homeNamed(volume);
  return resolve(home ?? (process.env.SCARFS_HOME || homeNamed()));
}

/** Each line is what follows `scarfs`. */
export function addExamples(command: Command, ...lines: string[]): Command {
  return command.addHelpText('after', `\nExamples:\n${lines.map((line) => `  scarfs ${line}`).join('\n')}`);
}

export function jsonOption(): Option {
  return new Option('--json', 'print the result as JSON');
}

/** For every command that writes to the pool. `runOperation` reads it. */
export function takeOverOption(): Option {
  return new Option('--take-over', 'become the writer although another machine is; that one turns read-only');
}

export function asSentence(summary: string): string {
  return `${summary.charAt(0).toUpperCase()}${summary.slice(1)}.`;
}

/** A subcommand that takes --json. Its own help shows `details` after the summary. */
export function addSubcommand(
  parent: Command,
  name: string,
  summary: string,
  details: string,
  examples: string[],
  isDefault = false,
): Command {
  const command = parent
    .command(name, { isDefault })
    .summary(summary)
    .description(`${asSentence(summary)} ${details}`.trim());
  return addExamples(command, ...examples).addOption(jsonOption());
}
