import type { Command } from 'commander';
import type { SavingChoices } from '../../volume/options.js';
import { olderDaemon } from '../control/protocol.js';
import { runOperation } from '../control/run-operation.js';
import { addExamples, jsonOption, takeOverOption } from '../input/options.js';
import { addSavingOptions } from '../input/saving-options.js';
import { spaceFacts } from '../output/reports/space.js';
import { notify, printJson, printTable } from '../output/terminal.js';

async function space(
  { compress, dedup, moveLevel, json }: SavingChoices & { json?: boolean },
  command: Command,
): Promise<void> {
  const changes = (compress ?? dedup ?? moveLevel) !== undefined;
  const report = changes
    ? await runOperation(command, 'setSaving', { compress, dedup, moveLevel })
    : (await runOperation(command, 'status', null)).space;
  // A daemon of an earlier version does not report it.
  if (!report) throw olderDaemon();
  if (json) printJson(report);
  else printTable([...spaceFacts(report), ...(report.compress ? [['Move level', `${report.moveLevel}`]] : [])]);
  if (compress || moveLevel)
    notify('What is stored already changes as it moves, or at once with "scarfs upgrade --rewrite".');
}

export function define(command: Command): void {
  command.description(
    'Show what compression and deduplication save, or turn them on and off for what is written from now on.',
  );
  addSavingOptions(command).addOption(takeOverOption()).addOption(jsonOption()).action(space);
  addExamples(command, 'space', 'space --no-dedup', 'space --move-level 15');
}
