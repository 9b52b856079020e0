import { resolve } from 'node:path';
import type { Command, Option } from 'commander';
import { ScarfsError } from '../../errors.js';
import { type Config, configPath, readConfig, writeConfig } from '../config/config-file.js';
import { LISTS, LOCAL_PATHS, parseSetting, settings, trustedConfig } from '../config/settings.js';
import { greetingOf } from '../control/client.js';
import { requireVolume } from '../control/reach-volume.js';
import { addExamples, addSubcommand, homeOf } from '../input/options.js';
import { mountOptions } from '../mounts/mount-options.js';
import { notify, print, printJson, printTable } from '../output/terminal.js';

const [YES, NO] = [/^(true|yes|on)$/i, /^(false|no|off)$/i];
/** Only one of them can give the passphrase. */
const RIVALS: Record<string, string> = {
  'passphrase-file': 'passphrase-command',
  'passphrase-command': 'passphrase-file',
};

interface Options {
  json?: boolean;
}

function settingNamed(name: string): Option {
  const lettersOf = (text: string): string => text.replace(/[-_]/g, '').toLowerCase();
  const option = settings().find((one) => lettersOf(one.name()) === lettersOf(name));
  if (option) return option;
  throw new ScarfsError('usage', `There is no setting named ${name}. "scarfs config show --all" lists them.`);
}

function valueFrom(option: Option, words: string[]): Config[string] {
  const [name, [first = 'true']] = [option.name(), words];
  if (words.length === 0 && !option.isBoolean())
    throw new ScarfsError('usage', `Give a value for ${name}, or forget it with "scarfs config unset ${name}".`);
  if (option.isBoolean() && words.length <= 1 && (YES.test(first) || NO.test(first))) return YES.test(first);
  // Commands run in other folders.
  const texts = LOCAL_PATHS.includes(name) ? words.map((word) => word && resolve(word)) : words;
  return LISTS.includes(name) || texts.length > 1 ? texts : (texts[0] as string);
}

function printConfig(config: Config, json: boolean | undefined): void {
  if (json) printJson(config);
  else printTable(Object.entries(config).flatMap(([name, value]) => [value].flat().map((one) => [name, String(one)])));
}

async function volumeHome(command: Command): Promise<string> {
  await requireVolume(homeOf(command));
  return homeOf(command);
}

async function show({ all, json }: Options & { all?: boolean }, command: Command): Promise<void> {
  if (command.args.length > 0)
    throw new ScarfsError('usage', 'Write "scarfs config get NAME" or "scarfs config set NAME VALUE".');
  if (all) {
    const rows = settings().map((option): [string, string] => [option.name(), option.description]);
    return json ? printJson(Object.fromEntries(rows)) : printTable(rows);
  }
  const home = await volumeHome(command);
  const { config } = readConfig(home);
  printConfig(config, json);
  if (!json && Object.keys(config).length === 0)
    notify(`Nothing is set in ${configPath(home)}. "scarfs config show --all" lists what can be.`);
}

async function get(name: string, { json }: Options, command: Command): Promise<void> {
  const value = readConfig(await volumeHome(command)).config[settingNamed(name).name()];
  if (value === undefined) throw new ScarfsError('failed', `${name} is not set.`);
  if (json) printJson(value);
  else for (const one of [value].flat()) print(String(one));
}

async function save(home: string, config: Config, changed: readonly string[]): Promise<void> {
  writeConfig(home, config);
  const isForMount = mountOptions().some((option) => changed.includes(option.name()));
  if (isForMount && (await greetingOf(home)))
    notify('The volume is mounted, and goes on as it is until it is mounted again.');
}

async function set(given: string, words: string[], { json }: Options, command: Command): Promise<void> {
  const [typed = '', ...joined] = given.split(/=(.*)/s, 2);
  const option = settingNamed(typed);
  const [name, home] = [option.name(), await volumeHome(command)];
  // The file is written as this user's own, which must not make another's commands trusted.
  const { [RIVALS[name] ?? '']: _, ...config } = trustedConfig(home);
  let value = valueFrom(option, [...joined, ...words]);
  parseSetting(option, value);
  if (command.name() === 'add') {
    if (!Array.isArray(value) || !LISTS.includes(name))
      throw new ScarfsError('usage', `${name} has one value. Use "scarfs config set".`);
    value = [...new Set([...[config[name] ?? []].flat().map(String), ...value])];
  }
  await save(home, { ...config, [name]: value }, [name]);
  printConfig({ [name]: value }, json);
}

async function unset(given: string[], { json }: Options, command: Command): Promise<void> {
  const home = await volumeHome(command);
  const config = trustedConfig(home);
  const names = given.map((name) => (Object.hasOwn(config, name) ? name : settingNamed(name).name()));
  await save(home, Object.fromEntries(Object.entries(config).filter(([name]) => !names.includes(name))), names);
  if (json) printJson({ unset: names });
}

export function define(command: Command): void {
  command.description(
    "Show and set what this volume's home remembers: the mount point, where the passphrase comes from, the alert command, " +
      'the sources of a backup, and options of "mount" and "backup" by their names without dashes. A flag overrides a setting.',
  );
  addExamples(command, 'config', 'config set source ~/Documents ~/Pictures', 'config set rekey off');
  addSubcommand(command, 'show', 'show the settings, as "scarfs config" alone does', '', ['config show'], true)
    .option('--all', 'list every setting that there is, with its meaning')
    .allowExcessArguments()
    .action(show);
  addSubcommand(command, 'get', 'print one setting', 'Exits 1 if it is not set.', ['config get mount-point'])
    .argument('<name>', 'the setting')
    .action(get);
  const examples = ['config set keep-daily 7', "config set passphrase-command 'pass show scarfs'"];
  addSubcommand(command, 'set', 'set one', 'Only source, exclude and exclude-file take several values.', examples)
    .argument('<name>', 'the setting')
    .argument('[value...]', 'as its option takes it; true (the default) or false for an option that takes none')
    .action(set);
  addSubcommand(command, 'add', 'add to a list', '', ["config add exclude '*.iso' node_modules/"])
    .argument('<name>', 'source, exclude or exclude-file')
    .argument('<value...>', 'what to add')
    .action(set);
  addSubcommand(command, 'unset', 'forget settings', '', ['config unset rekey'])
    .argument('<name...>', 'the settings')
    .action(unset);
}
