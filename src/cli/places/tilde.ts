import type { Command } from 'commander';
import { warn } from '../output/terminal.js';

const UNEXPANDED = /^(?:table:\/\/)?~(?:\/|$)/;

/** Arguments and options that are no paths. A command goes to a shell, which does expand it. */
const NO_PATHS = ['name', 'passphraseCommand', 'alertCommand', 'domain', 'pattern', 'exclude'];

/** A shell leaves a ~ as it is in quotes, after `--option=` and inside an address. */
export function warnOfTildes(command: Command): void {
  const given: [name: string, value: unknown][] = [
    ...command.registeredArguments.map((argument, index): [string, unknown] => [
      argument.name(),
      command.processedArgs[index],
    ]),
    ...Object.entries({ home: process.env.SCARFS_HOME, ...command.optsWithGlobals() }),
  ];
  for (const value of given.flatMap(([name, value]) => (NO_PATHS.includes(name) ? [] : value))) {
    if (typeof value !== 'string' || !UNEXPANDED.test(value)) continue;
    warn(
      `${value} is taken to begin with a folder named ~. Write $HOME for your home folder, or ./~ if that is meant.`,
    );
  }
}
