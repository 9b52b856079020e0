import type { Command } from 'commander';
import { readHistory } from '../../home/history.js';
import { hasVolume } from '../../home/home.js';
import { forgetVolume, type NamedVolume, namedVolumes, nameVolume, noteVolume } from '../config/volume-names.js';
import { greetingOf } from '../control/client.js';
import { requireVolume } from '../control/reach-volume.js';
import { addExamples, addSubcommand, homeOf } from '../input/options.js';
import { formatTime } from '../output/figures.js';
import { notify, print, printJson, printTable } from '../output/terminal.js';

interface Options {
  json?: boolean;
}

interface VolumeRow extends NamedVolume {
  /** False if the home holds no volume, as when its disk is away. */
  present: boolean;
  mountPoint: string | null;
  lastSyncMs: number | null;
}

async function describe({ name, home }: NamedVolume): Promise<VolumeRow> {
  const mountPoint = (await greetingOf(home).catch(() => null))?.mountPoint ?? null;
  return { name, home, present: hasVolume(home), mountPoint, lastSyncMs: readHistory(home).syncMs ?? null };
}

async function list({ json }: Options, command: Command): Promise<void> {
  noteVolume(homeOf(command));
  const volumes = await Promise.all(namedVolumes().map(describe));
  if (json) return printJson(volumes);
  if (volumes.length === 0) return notify('There are no volumes. Make one with "scarfs init".');
  const rows = volumes.map(({ name, home, present, mountPoint, lastSyncMs }) => [
    name,
    mountPoint ?? '-',
    lastSyncMs === null ? '-' : formatTime(lastSyncMs),
    present ? home : `${home} (missing)`,
  ]);
  printTable([['NAME', 'MOUNTED AT', 'LAST SYNC', 'HOME'], ...rows]);
}

export function define(command: Command): void {
  command.description(
    'List this user\'s volumes. --volume NAME picks one for any command, and "scarfs init --volume NAME" makes one. ' +
      'A home that was given with --home is named after its folder when it is made, recovered, mounted or backed up to.',
  );
  addExamples(command, 'volumes', 'status --volume photos');
  addSubcommand(
    command,
    'list',
    'list them, as "scarfs volumes" alone does',
    'It needs no passphrase.',
    ['volumes list'],
    true,
  ).action(list);
  addSubcommand(command, 'name', 'give a volume a name', '', ['volumes name photos --home /srv/scarfs/home'])
    .argument('<name>', 'letters, digits, dots, hyphens and underscores')
    .action(async (name: string, { json }: Options) => {
      const home = homeOf(command);
      await requireVolume(home);
      nameVolume(home, name);
      if (json) printJson({ name, home });
      else print(`--volume ${name} picks the volume in ${home}`);
    });
  addSubcommand(command, 'forget', 'take a volume off the list', 'Its home and its stores are left as they are.', [
    'volumes forget trial',
  ])
    .argument('<name>', 'the volume')
    .action((name: string, { json }: Options) => {
      forgetVolume(name);
      if (json) printJson({ forgotten: name });
    });
}
