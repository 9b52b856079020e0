import { readFileSync } from 'node:fs';
import { type Command, Option } from 'commander';
import { ScarfsError } from '../errors.js';
import { hasVolume } from '../home/home.js';
import { COMMANDS } from './command-table.js';
import { homeNamed, namedVolumes, noteVolume } from './config/volume-names.js';
import { ExplainingCommand } from './explaining-command.js';
import { addExamples, asSentence, globalsOf, homeOf } from './input/options.js';
import { printable } from './output/terminal.js';
import { warnOfTildes } from './places/tilde.js';

const EXIT_HELP = `
Exit status:
  0 fine   1 failed   2 wrong usage   3 degraded but readable   4 some data unreadable   130 interrupted`;

const MAKING_COMMANDS = ['init', 'recover'];
/** After these, "scarfs volumes" lists the volume. The daemon sees to it for a mount. */
const NAMING_COMMANDS = [...MAKING_COMMANDS, 'backup'];

function requireKnownName(command: Command): void {
  const { volume } = globalsOf(command);
  if (volume === undefined || MAKING_COMMANDS.includes(command.name())) return;
  const names = namedVolumes().map(({ name }) => name);
  if (hasVolume(homeNamed(volume)) || names.includes(volume)) return;
  const advice =
    names.length > 0 ? `There are: ${names.join(', ')}.` : `Make it with "scarfs init --volume ${volume}".`;
  throw new ScarfsError('failed', `There is no volume named ${volume}. ${advice}`);
}

function version(): string {
  const manifest = readFileSync(new URL('../../../package.json', import.meta.url), 'utf8');
  return (JSON.parse(manifest) as { version: string }).version;
}

/** Every command is listed, but only the wanted ones are loaded. */
export async function buildProgram(isWanted: (name: string) => boolean): Promise<Command> {
  const program = new ExplainingCommand('scarfs')
    .description(
      'A drive that encrypts files and scatters them over untrusted stores. Any k of n bring them back; of more than n stores, all but n - k. ' +
        "A store is a folder, a bucket or a peer, the pool is all of a volume's stores, and a unit is one encrypted piece in a store. " +
        "The home is the volume's own folder on this machine.",
    )
    .version(version(), '-V, --version', 'print the version')
    .option('--home <dir>', "the volume's local folder (default: $SCARFS_HOME, else ~/.local/state/scarfs)")
    .addOption(new Option('--volume <name>', 'pick the volume by a name that "scarfs volumes" lists').conflicts('home'))
    .option('--passphrase-file <file>', 'read the passphrase from a file (default: $SCARFS_PASSPHRASE_FILE, else ask)')
    .option('--passphrase-command <command>', 'take the passphrase from the output of a shell command')
    .option('--recovery-key-file <file>', 'use the recovery key in this file instead of the passphrase')
    .option('--alert-command <command>', 'tell this shell command of backups, scrubs and changes of health')
    .helpOption('-h, --help', 'show this help')
    .configureHelp({ showGlobalOptions: true, subcommandTerm: (command) => command.name() })
    .configureOutput({
      outputError: (text, write) =>
        write(
          text
            .split('\n')
            .map(printable)
            .join('\n')
            .replace(/^error: /, 'scarfs: '),
        ),
    })
    .hook('preAction', (_program, command) => warnOfTildes(command))
    .hook('preAction', (_program, command) => requireKnownName(command))
    .hook('postAction', (_program, command) => {
      if (NAMING_COMMANDS.includes(command.name())) noteVolume(homeOf(command));
    })
    .exitOverride();
  for (const entry of COMMANDS) {
    const command = program.command(entry.name).summary(entry.summary).helpGroup(entry.group);
    command.description(asSentence(entry.summary));
    if (isWanted(entry.name)) (await entry.load()).define(command, () => buildProgram(() => true));
  }
  program.commandsGroup('Help:').helpCommand('help [command...]', 'explain a command, with examples');
  addExamples(program, 'init /disk1/pool /disk2/pool /disk3/pool', 'backup ~/Documents', 'mount ~/drive', 'status');
  return program.addHelpText('after', EXIT_HELP);
}
