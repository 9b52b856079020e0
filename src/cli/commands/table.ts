import { resolve } from 'node:path';
import type { Command } from 'commander';
import type { FillOptions } from '../../../stores/table/create.js';
import type { Header } from '../../../stores/table/header.js';
import { DEFAULT_SLOT_BYTES, endOf, slotCountOf } from '../../../stores/table/layout.js';
import { safeUnitCount } from '../../../stores/table/load.js';
import { isAllowedUnitSize } from '../../codec/label.js';
import { ScarfsError } from '../../errors.js';
import { secretCapacity } from '../../secrets/placement.js';
import { addExamples, jsonOption } from '../input/options.js';
import { parseSize } from '../input/quantities.js';
import { asUsage } from '../output/failure.js';
import { counted, formatSize } from '../output/figures.js';
import { withJob } from '../output/progress.js';
import { notify, print, printJson } from '../output/terminal.js';

interface Options {
  size: number;
  unitSize?: number;
  json?: boolean;
}

/** A table is named by its path or by its store address. */
export function tablePath(argument: string): string {
  const path = argument.replace(/^table:\/\//i, '');
  if (path === '') throw new ScarfsError('usage', 'A table has an empty path. Name a file.');
  return resolve(path);
}

function withFilling(work: (options: FillOptions) => Promise<Header>): Promise<Header> {
  return withJob(({ signal, onProgress }) =>
    work({ signal, onProgress: (done, total) => onProgress?.({ task: 'Filling', done, total, unit: 'bytes' }) }),
  );
}

function report(path: string, header: Header, { size, json }: Options): void {
  const address = `table://${path}`;
  const units = safeUnitCount(slotCountOf(header));
  const secrets = secretCapacity(endOf(header));
  if (json) {
    printJson({ address, sizeBytes: size, unitSizeBytes: header.slotBytes, units, secrets });
    return;
  }
  const room = [
    ...(header.use === 'secrets' ? [] : [`${counted(units, 'unit')} of up to ${formatSize(header.slotBytes)}`]),
    ...(header.use === 'units' ? [] : [counted(secrets, 'secret')]),
  ];
  print(`${address} has ${formatSize(size)}, enough for ${room.join(' or ')}.`);
}

export function define(command: Command): void {
  command.description('Make or enlarge a file of random bytes that hides either units, as table://FILE, or secrets.');
  const create = command
    .command('create')
    .description('Make a new table.')
    .argument('<file>', 'where to make it')
    .requiredOption('--size <size>', 'the size of the file', parseSize)
    .option(
      '--unit-size <size>',
      `the unit size of the volume that will use it (default: ${formatSize(DEFAULT_SLOT_BYTES)})`,
      parseSize,
    )
    .addOption(jsonOption())
    .action(async (file: string, options: Options) => {
      const { size, unitSize: unitSizeBytes = DEFAULT_SLOT_BYTES } = options;
      if (!isAllowedUnitSize(unitSizeBytes)) {
        throw new ScarfsError('usage', '--unit-size is a whole number of KiB, from 4K to 4M.');
      }
      const { createTable, requireTableSize } = await import('../../../stores/table/create.js');
      asUsage(() => requireTableSize(size, unitSizeBytes));
      const path = tablePath(file);
      report(path, await withFilling((filling) => createTable(path, size, { ...filling, unitSizeBytes })), options);
    });
  const grow = command
    .command('grow')
    .description('Make a table larger. It keeps its data, needs no passphrase, and may be in use.')
    .argument('<file>', 'the table')
    .requiredOption('--size <size>', 'the new size of the whole file', parseSize)
    .addOption(jsonOption())
    .action(async (file: string, options: Options) => {
      const { growTable } = await import('../../../stores/table/create.js');
      const path = tablePath(file);
      const header = await withFilling((filling) => growTable(path, options.size, filling));
      report(path, header, options);
      if (header.use === 'secrets') notify('Get each secret once, so that it spreads over the larger table.');
    });
  const examples = ['table create /disk1/a.table --size 100G', 'table grow /disk1/a.table --size 200G'] as const;
  addExamples(create, examples[0]);
  addExamples(grow, examples[1]);
  addExamples(command, ...examples);
}
