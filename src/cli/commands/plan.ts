import { type Command, InvalidArgumentError, Option } from 'commander';
import { type Plan, plan, type Question } from '../../plan/plan.js';
import { addExamples, jsonOption } from '../input/options.js';
import { parseSize, wholeNumber } from '../input/quantities.js';
import { parseBudget } from '../input/store-options.js';
import { counted, formatSize } from '../output/figures.js';
import { printCosts } from '../output/reports/cost-table.js';
import { print, printJson, printTable } from '../output/terminal.js';

function parseChance(text: string): number {
  const [, amount, percent] = /^(\d+\.?\d*|\.\d+)\s*(%?)$/.exec(text.trim()) ?? [];
  const chance = Number(percent ? `${amount}e-2` : amount);
  if (chance <= 1) return chance;
  throw new InvalidArgumentError('Give a chance from 0 to 1, or a percentage: 0.99 or 99%.');
}

function parsePrice(text: string): number {
  const price = Number(/^[$€£]?\s*(\d+\.?\d*|\.\d+)$/.exec(text.trim())?.[1]);
  if (Number.isFinite(price)) return price;
  throw new InvalidArgumentError('Give a number with a decimal point, such as 0.023.');
}

/** Above 100% if the volume is read more than once. */
function parseScrubbed(text: string): number {
  const share = Number(`${/^(\d+\.?\d*|\.\d+)\s*%$/.exec(text.trim())?.[1]}e-2`);
  if (Number.isFinite(share)) return share;
  throw new InvalidArgumentError('Give a percentage: 100% for one whole scrub a month, 150% for a sample of 5% a day.');
}

function costOptions(): Option[] {
  const price = (name: string, what: string): Option =>
    new Option(`--price-${name} <price>`, `the price of ${what}`).argParser(parsePrice);
  return [
    new Option('--size <size>', 'the files in the volume, with what only snapshots hold').argParser(parseSize),
    new Option('--change <size>', 'what is written in a month').argParser(parseSize),
    new Option('--read <size>', 'what is read in a month').argParser(parseSize),
    new Option('--scrub <share>', 'how much of the volume is scrubbed in a month, such as 100%').argParser(
      parseScrubbed,
    ),
    new Option('--rekey <when>', 'whether what is read moves, as it does by default').choices(['access', 'off']),
    new Option('--budget <size>', "each store's budget for a day (default: 1G); or none").argParser(parseBudget),
    price('storage', 'a GiB stored for a month'),
    price('download', 'a GiB downloaded'),
    price('upload', 'a GiB uploaded'),
    price('get', '1,000 gets'),
    price('put', '1,000 puts'),
  ].map((option) => option.helpGroup('Requests, traffic, storage and money for a month:'));
}

/** Shows enough digits that a chance short of certain never reads as 100%. */
function formatChance(chance: number, missed = 1 - chance): string {
  if (missed > 0 && missed < 1e-12) return 'over 99.9999999999%';
  const nines = missed > 0 ? Math.floor(-Math.log10(missed)) : 0;
  return `${Number((100 * chance).toPrecision(3 + nines))}%`;
}

const formatCost = (cost: number): string => `${Number(cost.toFixed(2))} times the data`;
const formatCopies = (copies: number): string => (copies === 1 ? '1 copy' : `${copies} copies`);

function rowsOf(result: Plan): string[][] {
  const { k, n, availability, writeAvailability, replication, suggestion, attack, table } = result;
  const margin = n > k ? `${counted(n - k, 'store')} can be lost` : 'no store may be lost';
  const rows = [['Coding', `${k}-of-${n}: takes ${formatCost(result.storageCost)}, and ${margin}`]];
  if (availability !== undefined && writeAvailability !== undefined && replication) {
    const { sameCost, copiesToMatch } = replication;
    const match = copiesToMatch === null ? '' : `; matching it takes ${formatCopies(copiesToMatch)}`;
    rows.push(
      [
        'Availability',
        `${formatChance(availability, result.unavailability)} to read, ${formatChance(writeAvailability)} to write`,
      ],
      [
        'Replication',
        `${formatChance(sameCost.availability)} with the ${formatCopies(sameCost.copies)} that would fit in that space${match}`,
      ],
    );
  }
  if (suggestion) {
    const { target, copiesForTarget } = suggestion;
    const plain = copiesForTarget === null ? '' : `; replication needs ${formatCopies(copiesForTarget)}`;
    rows.push([
      'Target',
      `-k ${suggestion.k} -n ${suggestion.n} is the cheapest to reach ${formatChance(target)}, at ${formatCost(suggestion.storageCost)}${plain}`,
    ]);
  }
  if (attack) {
    const { stores, attacked, stripes } = attack;
    const file =
      stripes > 1
        ? `, and part of a file of ${counted(stripes, 'stripe')} with ${formatChance(attack.fileChance)}`
        : '';
    rows.push([
      'Attack',
      `on ${attacked} of ${counted(stores, 'store')} takes out a given stripe with a chance of ${formatChance(attack.stripeChance)}${file}`,
    ]);
  }
  if (table) {
    rows.push(
      [
        'Table',
        `${formatSize(table.sizeBytes)} safely holds ${counted(table.units, 'unit')} (${formatChance(table.safeLoad)} of its slots) or ${counted(table.secrets, 'secret')}`,
      ],
      ['Volume', `up to ${formatSize(table.volumeBytes)} on ${counted(n, 'such table')}`],
    );
  }
  return rows;
}

export function define(command: Command): void {
  command
    .description(
      'Work out what a coding costs and how often it can be read, the odds of an attack, what a table holds, and the monthly bill. ' +
        'Needs no volume. Stores are taken to be alike, and to fail independently.',
    )
    .option('-k <count>', 'units needed to read a stripe', wholeNumber(1))
    .option('-n <count>', 'units that a stripe is stored as', wholeNumber(1))
    .option('--availability <chance>', 'how often one store answers, such as 0.95 or 95%', parseChance)
    .option('--target <chance>', 'suggest the k and n that reach this availability in the least space', parseChance)
    .option('--stores <count>', 'stores in the pool', wholeNumber(1))
    .option('--attacked <count>', 'stores taken out by somebody who does not know where a file is', wholeNumber(0))
    .option('--file-size <size>', 'the size of that file (default: one stripe)', parseSize)
    .option('--table-size <size>', 'show the safe load of a table of this size', parseSize)
    .option('--unit-size <size>', 'as given to init', parseSize)
    .addOption(jsonOption())
    .action((options: Question & { json?: boolean }) => {
      const result = plan(options);
      if (options.json) return printJson(result);
      printTable(rowsOf(result));
      if (!result.costs) return;
      print();
      printCosts(result.costs);
    });
  for (const option of costOptions()) command.addOption(option);
  addExamples(
    command,
    'plan -k 8 -n 11 --availability 0.9',
    'plan --availability 95% --target 99.999% --stores 8',
    'plan -k 3 -n 5 --stores 100 --attacked 10 --file-size 20M',
    'plan --table-size 100G',
    'plan --size 1T --change 50G --read 20G --price-storage 0.023 --price-download 0.09 --price-put 0.005',
  );
}
