import { type Command, Option } from 'commander';
import type { ScrubReport } from '../../reports.js';
import { withAlert } from '../alerts/command-alerts.js';
import { describeScrub } from '../alerts/scrub-alert.js';
import { runOperation } from '../control/run-operation.js';
import { addExamples, jsonOption, takeOverOption } from '../input/options.js';
import { parseShare } from '../input/quantities.js';
import { EXIT_FOR_HEALTH } from '../output/exit.js';
import { counted } from '../output/figures.js';
import { notify, print, printJson } from '../output/terminal.js';

interface Options {
  repair?: boolean;
  prune?: boolean;
  sample?: number;
  quick?: boolean;
  json?: boolean;
}

const NOTHING_FOUND = {
  whole: 'Safe: every stripe has all its units.',
  sample: 'No damage found in this sample.',
  quick: 'No unit was found missing.',
};

function printReport(report: ScrubReport, { repair, prune }: Options): void {
  // A daemon of an earlier version scrubs only the whole.
  const { scope = 'whole', notChecked = [] } = report;
  const readable = scope === 'whole' ? 'everything can be read' : 'nothing is known to be lost';
  const storesFail = report.uncheckedUnits > 0;
  const advice =
    repair || storesFail
      ? 'Bring back or replace the stores that fail, then scrub again.'
      : 'Run "scarfs scrub --repair".';
  if (report.health === 'safe')
    print(
      scope !== 'whole' && report.badUnits > 0 ? 'What was found has been repaired.' : NOTHING_FOUND[scope],
      'green',
    );
  else if (report.outdated) print('Not checked: this home has an older view than the pool.', 'yellow');
  else if (report.health === 'degraded' && report.badUnits + report.uncheckedUnits === 0 && report.problem)
    print(`Degraded: ${readable}, but something needs to be seen to.`, 'yellow');
  else if (report.health === 'degraded')
    print(
      `Degraded: ${readable}, but units are ${report.badUnits > 0 ? 'missing' : 'missing or unchecked'}. ${advice}`,
      'yellow',
    );
  else print('Not safe: some data cannot be read.', 'red');
  print(
    `${counted(report.stripes, 'stripe')}, ${counted(report.units, 'unit')}: ${report.badUnits} missing or damaged, ` +
      `${report.uncheckedUnits} ${scope === 'whole' ? 'not checked' : 'unanswered'}.`,
  );
  for (const what of notChecked) print(`Not checked: ${what}.`);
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
    .addOption(
      new Option('--sample <share>', 'read only this share of the units, such as 5%; each run goes on from the last')
        .argParser(parseShare)
        .conflicts(['quick', 'prune']),
    )
    .addOption(
      new Option('--quick', "only look in the stores' listings whether the units are there").conflicts('prune'),
    )
    .addOption(takeOverOption())
    .addOption(jsonOption())
    .action((options: Options) =>
      withAlert(command, 'scrub', async () => {
        const { repair, prune, sample, quick } = options;
        const report = await runOperation(command, sample || quick ? 'scrubPart' : 'scrub', {
          repair,
          prune,
          sample,
          quick,
        });
        if (options.json) printJson(report);
        else printReport(report, options);
        if (report.problem !== null) notify(report.problem);
        if (report.health !== 'safe') process.exitCode = EXIT_FOR_HEALTH[report.health];
        return describeScrub(report);
      }),
    );
  addExamples(command, 'scrub', 'scrub --repair', 'scrub --sample 5%', 'scrub --quick');
}
