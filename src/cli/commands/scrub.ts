import type { Command } from 'commander';
import type { ScrubReport } from '../../reports.js';
import { withAlert } from '../alerts/command-alerts.js';
import { describeScrub } from '../alerts/scrub-alert.js';
import { runOperation } from '../control/run-operation.js';
import { addExamples, jsonOption, takeOverOption } from '../input/options.js';
import { EXIT_FOR_HEALTH } from '../output/exit.js';
import { counted } from '../output/figures.js';
import { notify, print, printJson } from '../output/terminal.js';

interface Options {
  repair?: boolean;
  prune?: boolean;
  json?: boolean;
}

function printReport(report: ScrubReport, { repair, prune }: Options): void {
  const storesFail = report.uncheckedUnits > 0;
  const advice =
    repair || storesFail
      ? 'Bring back or replace the stores that fail, then scrub again.'
      : 'Run "scarfs scrub --repair".';
  if (report.health === 'safe') print('Safe: every stripe has all its units.', 'green');
  else if (report.outdated) print('Not checked: this home has an older view than the pool.', 'yellow');
  else if (report.health === 'degraded')
    print(
      `Degraded: everything can be read, but units are ${report.badUnits > 0 ? 'missing' : 'missing or unchecked'}. ${advice}`,
      'yellow',
    );
  else print('Not safe: some data cannot be read.', 'red');
  print(
    `${counted(report.stripes, 'stripe')}, ${counted(report.units, 'unit')}: ${report.badUnits} missing or damaged, ` +
      `${report.uncheckedUnits} not checked.`,
  );
  if (repair) print(`Repaired ${counted(report.repairedStripes, 'stripe')}.`);
  if (report.unknownObjects > 0) {
    const objects = `${counted(report.unknownObjects, 'object')} that this volume does not know`;
    print(prune ? `Deleted ${objects}.` : `Found ${objects}. "scarfs scrub --prune" deletes them.`);
  }
  for (const path of report.atRisk) print(`at risk: ${path}`);
  for (const path of report.outOfReach ?? []) print(`out of reach: ${path}`);
  for (const path of report.lost) print(`lost: ${path}`);
}

export function define(command: Command): void {
  command
    .description(
      'Fetch and verify every unit, and name the files that are at risk, out of reach or lost. ' +
        'Exits 3 if redundancy is reduced or something could not be checked, and 4 if some data cannot be read.',
    )
    .option('--repair', 'rebuild what is missing or damaged')
    .option('--prune', 'delete every object that this volume does not know, also those of "scarfs put" in its stores')
    .addOption(takeOverOption())
    .addOption(jsonOption())
    .action((options: Options) =>
      withAlert(command, 'scrub', async () => {
        const report = await runOperation(command, 'scrub', { repair: options.repair, prune: options.prune });
        if (options.json) printJson(report);
        else printReport(report, options);
        if (report.problem !== null) notify(report.problem);
        if (report.health !== 'safe') process.exitCode = EXIT_FOR_HEALTH[report.health];
        return describeScrub(report);
      }),
    );
  addExamples(command, 'scrub', 'scrub --repair');
}
