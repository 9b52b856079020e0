/** What a home can remember. A setting is named like the option that overrides it, and is read by that option's parser. */
import { homedir } from 'node:os';
import { isAbsolute } from 'node:path';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { ScarfsError } from '../../errors.js';
import { type BackupOptions, backupOptions, collect } from '../input/backup-options.js';
import { type KeepOptions, keepOptions } from '../input/keep-options.js';
import { homeOf } from '../input/options.js';
import { type MountOptions, mountOptions } from '../mounts/mount-options.js';
import { warn } from '../output/terminal.js';
import { type Config, configPath, readConfig } from './config-file.js';

export interface Remembered extends MountOptions, BackupOptions, KeepOptions {
  mountPoint?: string;
  passphraseFile?: string;
  passphraseCommand?: string;
  alertCommand?: string;
  source?: string[];
}

export const LISTS = ['source', 'exclude', 'exclude-file'];
export const LOCAL_PATHS = ['mount-point', 'passphrase-file', 'source', 'exclude-file'];
const COMMANDS = ['passphrase-command', 'alert-command'];

export function settings(): Option[] {
  return [
    new Option('--mount-point <dir>', 'where "scarfs mount" mounts'),
    new Option('--passphrase-file <file>', 'a file with the passphrase'),
    new Option('--passphrase-command <command>', 'a shell command that prints the passphrase'),
    new Option('--alert-command <command>', 'a shell command that is told of backups, scrubs and changes of health'),
    new Option('--source <path>', 'what "scarfs backup" backs up').argParser(collect),
    ...backupOptions(),
    ...keepOptions(),
    ...mountOptions(),
  ].filter(({ negate }) => !negate);
}

/** For a path that was typed into the file. Commands run in any folder, so a relative one would name different things. */
function wholePath(text: string): string {
  const path = text.replace(/^(?:~|\$HOME)(?=\/|$)/, homedir);
  if (isAbsolute(path)) return path;
  throw new InvalidArgumentError(`${text} must begin with / or ~/.`);
}

/** Throws an error that names the setting. */
export function parseSetting(option: Option, value: Config[string]): unknown {
  try {
    if (option.isBoolean() !== (typeof value === 'boolean'))
      throw new InvalidArgumentError(option.isBoolean() ? 'Give true or false.' : 'Give a text.');
    if (typeof value === 'boolean') return value;
    const texts = [value].flat();
    if (texts.length !== 1 && !LISTS.includes(option.name()))
      throw new InvalidArgumentError('Give one value. Put it in quotes if it has spaces.');
    if (texts.includes('')) throw new InvalidArgumentError('It is empty.');
    const values = LOCAL_PATHS.includes(option.name()) ? texts.map(wholePath) : texts;
    return values.reduce<unknown>((earlier, text) => option.parseArg?.(text, earlier) ?? text, undefined);
  } catch (error) {
    if (!(error instanceof InvalidArgumentError)) throw error;
    throw new ScarfsError('usage', `The setting ${option.name()} is invalid. ${error.message}`);
  }
}

const warned = new Set<string>();

function warnOnce(message: string): void {
  if (!warned.has(message)) warn(message);
  warned.add(message);
}

/** Whoever else can write the file must not get a command run, least of all by root. */
export function trustedConfig(home: string): Config {
  const { config, isOwn } = readConfig(home);
  const entries = Object.entries(config);
  if (isOwn || !entries.some(([name]) => COMMANDS.includes(name))) return config;
  warnOnce(`The commands in ${configPath(home)} are not run, since another user owns that file or may write to it.`);
  return Object.fromEntries(entries.filter(([name]) => !COMMANDS.includes(name)));
}

export function rememberedIn(home: string): Remembered {
  const entries = Object.entries(trustedConfig(home));
  const known = entries.length > 0 ? settings() : [];
  const values: Record<string, unknown> = {};
  for (const [name, value] of entries) {
    const option = known.find((one) => one.name() === name);
    if (!option) warnOnce(`${configPath(home)} has the unknown setting ${name}. "scarfs config unset" removes it.`);
    try {
      if (option) values[option.attributeName()] = parseSetting(option, value);
    } catch (error) {
      if (!(error instanceof ScarfsError)) throw error;
      throw new ScarfsError('failed', `${configPath(home)}: ${error.message} Change it with "scarfs config set".`);
    }
  }
  return values;
}

/** Gives the command's own options their remembered values, unless they are on the command line. */
export function applyRemembered(command: Command): void {
  for (const [name, value] of Object.entries(rememberedIn(homeOf(command)))) {
    const isOwn = command.options.some((option) => option.attributeName() === name);
    if (isOwn && command.getOptionValueSource(name) !== 'cli') command.setOptionValueWithSource(name, value, 'config');
  }
}
