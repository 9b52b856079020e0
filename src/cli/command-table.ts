import type { Command } from 'commander';

export interface CommandEntry {
  name: string;
  group: string;
  summary: string;
  /**
   * `define` adds the arguments, options, examples and action. It runs for `--help` too, so the module
   * imports the volume and the stores only inside its action.
   */
  load(): Promise<{ define(command: Command, wholeProgram: () => Promise<Command>): void }>;
}

function group(heading: string, entries: [string, string, CommandEntry['load']][]): CommandEntry[] {
  return entries.map(([name, summary, load]) => ({ name, group: heading, summary, load }));
}

export const COMMANDS: readonly CommandEntry[] = [
  ...group('Everyday use:', [
    ['init', 'make a new volume on some stores', () => import('./commands/init.js')],
    ['backup', 'copy folders into the volume, make a snapshot and sync', () => import('./commands/backup.js')],
    ['mount', 'make the volume appear as a folder', () => import('./commands/mount.js')],
    ['unmount', 'unmount, once everything written is in the pool', () => import('./commands/unmount.js')],
    ['sync', 'wait until everything written is in the pool', () => import('./commands/sync.js')],
    ['status', 'say whether the data is safe, and show the stores', () => import('./commands/status.js')],
    ['snapshot', 'create, list, compare, prune and restore snapshots', () => import('./commands/snapshot.js')],
    ['config', "show and set what the volume's home remembers", () => import('./commands/config.js')],
    ['volumes', 'list your volumes', () => import('./commands/volumes.js')],
  ]),
  ...group('Upkeep:', [
    ['store', 'add, remove, list, attach and change stores', () => import('./commands/store.js')],
    ['scrub', 'verify every unit, and repair what is damaged', () => import('./commands/scrub.js')],
    ['rekey', 'move data to new places under new keys', () => import('./commands/rekey.js')],
    ['purge', 'remove every trace of what was deleted', () => import('./commands/purge.js')],
    ['space', 'show or set compression and deduplication', () => import('./commands/space.js')],
    ['upgrade', 'bring the volume to the newest format', () => import('./commands/upgrade.js')],
    ['locate', "show where a file's units are", () => import('./commands/locate.js')],
    ['passwd', 'change the passphrase or the recovery key', () => import('./commands/passwd.js')],
    ['recover', 'bring a volume back from its stores alone', () => import('./commands/recover.js')],
    ['completion', 'print a completion script for a shell', () => import('./commands/completion.js')],
  ]),
  ...group('Files without a mount:', [
    ['ls', 'list a folder of the volume or of a snapshot', () => import('./commands/ls.js')],
    ['cat', 'write a file to standard output', () => import('./commands/cat.js')],
    ['find', 'search the volume and its snapshots by name', () => import('./commands/find.js')],
    ['versions', 'list the versions of a file, with their snapshots', () => import('./commands/versions.js')],
    ['export', 'copy a file or a tree out of the volume', () => import('./commands/export.js')],
    ['import', 'copy a file or a tree into the volume', () => import('./commands/import.js')],
    ['share', 'publish a file or a tree, and print its capability', () => import('./commands/share.js')],
    ['unshare', 'end a share', () => import('./commands/unshare.js')],
  ]),
  ...group('Without a volume:', [
    ['fetch', 'copy what a capability shares', () => import('./commands/fetch.js')],
    ['put', 'scatter one file under a name and a passphrase', () => import('./commands/put.js')],
    ['get', 'fetch a file by its name and passphrase', () => import('./commands/get.js')],
    ['serve', "be a peer: hold other people's units in a folder", () => import('./commands/serve.js')],
    ['table', 'make or enlarge a file of random bytes that hides data', () => import('./commands/table.js')],
    ['secret', 'keep a small secret in tables, by name and passphrase', () => import('./commands/secret.js')],
    ['plan', 'work out availability, cost and the odds of an attack', () => import('./commands/plan.js')],
  ]),
];
