import type { Command } from 'commander';

export interface CommandEntry {
  name: string;
  group: string;
  summary: string;
  /**
   * `define` adds the arguments, options, examples and action. It runs for `--help` too, so the module
   * imports the volume and the stores only inside its action.
   */
  load(): Promise<{ define(command: Command): void }>;
}

function group(heading: string, entries: [string, string, CommandEntry['load']][]): CommandEntry[] {
  return entries.map(([name, summary, load]) => ({ name, group: heading, summary, load }));
}

export const COMMANDS: readonly CommandEntry[] = [
  ...group('Everyday use:', [
    ['sync', 'wait until everything written is in the pool', () => import('./commands/sync.js')],
  ]),
  ...group('Upkeep:', []),
  ...group('Files without a mount:', []),
  ...group('Without a volume:', []),
];
