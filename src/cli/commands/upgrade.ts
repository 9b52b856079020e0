import type { Command } from 'commander';
import type { SavingChoices } from '../../volume/options.js';
import { runOperation } from '../control/run-operation.js';
import { addExamples, jsonOption, takeOverOption } from '../input/options.js';
import { addSavingOptions } from '../input/saving-options.js';
import { concludeMoves } from '../output/reports/move-report.js';
import { print, printJson } from '../output/terminal.js';

interface Options extends SavingChoices {
  rewrite?: boolean;
  json?: boolean;
}

async function upgrade({ compress, dedup, moveLevel, rewrite, json }: Options, command: Command): Promise<void> {
  const report = await runOperation(command, 'upgrade', { compress, dedup, moveLevel, rewrites: rewrite });
  const outcome = `The volume has format ${report.format}${report.fromFormat === report.format ? ' already' : ' now'}.`;
  if (!json)
    print(rewrite ? outcome : `${outcome} What is stored already changes as it moves, or at once with --rewrite.`);
  if (rewrite) concludeMoves(report, json);
  else if (json) printJson(report);
}

export function define(command: Command): void {
  command
    .description(
      'Bring the volume to format 2, which compresses and deduplicates. Earlier versions of scarfs refuse it from then ' +
        'on. It needs every store, and no room for a second copy. If it is interrupted, run it again.',
    )
    .option('--rewrite', 'also compress and deduplicate now all that is stored, which reads and writes it about once');
  addSavingOptions(command).addOption(takeOverOption()).addOption(jsonOption()).action(upgrade);
  addExamples(command, 'upgrade', 'upgrade --rewrite --move-level 12');
}
