import type { Command } from 'commander';
import { runOperation } from '../control/run-operation.js';
import { addExamples, jsonOption, takeOverOption } from '../input/options.js';
import { EXIT } from '../output/exit.js';
import { counted } from '../output/figures.js';
import { notify, print, printJson } from '../output/terminal.js';

async function purge({ json }: { json?: boolean }, command: Command): Promise<void> {
  const report = await runOperation(command, 'purge', null);
  const { rewrittenStripes, snapshots, shares, problems } = report;
  const verdict =
    problems.length > 0 ? 'Not all is purged' : 'Nothing that was deleted is left in the pool or the home';
  if (json) printJson(report);
  else print(`${verdict}. Wrote ${counted(rewrittenStripes, 'stripe')} anew.`);
  if (snapshots + shares > 0)
    notify(
      `Snapshots and shares keep their files, and the volume has ${counted(snapshots, 'snapshot')} and ${counted(shares, 'share')}.`,
    );
  for (const problem of problems) notify(problem);
  if (problems.length > 0) process.exitCode = EXIT.degraded;
}

export function define(command: Command): void {
  command
    .description(
      'Remove every trace of deleted files and of overwritten or truncated bytes from the pool and the home. It needs ' +
        'every store, and exits 3 if something is left. Snapshots and shares keep what they have.',
    )
    .addOption(takeOverOption())
    .addOption(jsonOption())
    .action(purge);
  addExamples(command, 'purge');
}
