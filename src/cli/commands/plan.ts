import { type Command, InvalidArgumentError } from 'commander';
import { type Plan, plan, type Question } from '../../plan/plan.js';
import { addExamples, jsonOption } from '../input/options.js';
import { parseSize, wholeNumber } from '../input/quantities.js';
import { counted, formatSize } from '../output/figures.js';
import { printJson, printTable } from '../output/terminal.js';

function parseChance(text: string): number {
  const [, amount, percent] = /^(\d+\.?\d*|\.\d+)\s*(%?)$/.exec(text.trim()) ?? [];
  const chance = Number(percent ? `${amount}e-2` : amount);
  if (chance <= 1) return chance;
  throw new InvalidArgumentError('Give a chance from 0 to 1, or a percentage: 0.99 or 99%.');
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
      'Work out what a coding costs and how often it can be read, the odds of an attack, and what a table holds. ' +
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
      if (options.json) printJson(result);
      else printTable(rowsOf(result));
    });
  addExamples(
    command,
    'plan -k 8 -n 11 --availability 0.9',
    'plan --availability 95% --target 99.999% --stores 8',
    'plan -k 3 -n 5 --stores 100 --attacked 10 --file-size 20M',
    'plan --table-size 100G',
  );
}
