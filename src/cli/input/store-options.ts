import { type Command, InvalidArgumentError } from 'commander';
import type { NewStore } from '../../pool/environment.js';
import type { StoreChanges } from '../../volume/drive-api.js';
import { parseDailySize, parseRate, wholeNumber } from './quantities.js';
import { reviewLimits } from './store-limits.js';

const MAX_UNITS = 64;
const MAX_WEIGHT = 1_000_000;

export interface CodingOptions {
  k?: number;
  n?: number;
}

export interface StoreOptions {
  weight?: number;
  domain?: string;
  bandwidth?: number | 'none';
  budget?: number | 'none';
}

export function addCodingOptions(command: Command): Command {
  return command
    .option('-k <count>', 'how many stores it takes to read the data', wholeNumber(1, MAX_UNITS))
    .option('-n <count>', 'how many stores each stripe is spread over', wholeNumber(1, MAX_UNITS));
}

function parseWeight(text: string): number {
  const weight = /^\d*\.?\d+$/.test(text.trim()) ? Number(text) : 0;
  if (weight > 0 && weight <= MAX_WEIGHT) return weight;
  throw new InvalidArgumentError('Give a number above 0 and up to 1000000, such as 0.5 or 2.');
}

function parseDomain(text: string): string {
  if (text.trim() === '') throw new InvalidArgumentError('Give a name, or none.');
  return text.trim();
}

function parseBandwidth(text: string): number | 'none' {
  if (text === 'none') return text;
  if (parseRate(text) === 0) throw new InvalidArgumentError('Give a rate above 0, or none for no limit.');
  return parseRate(text);
}

export function parseBudget(text: string): number | 'none' {
  return text === 'none' ? text : parseDailySize(text);
}

export function addStoreOptions(command: Command): Command {
  let typedRate = '';
  command.on('option:bandwidth', (text: string) => {
    typedRate = text;
  });
  return command
    .option('--weight <number>', 'its share of new units, beside the others (1 at first)', parseWeight)
    .option('--domain <name>', 'stores of one failure domain never hold two units of a stripe; or none', parseDomain)
    .option(
      '--bandwidth <rate>',
      'the most bytes a second to and from it, such as 2M or 20Mbit/s; or none',
      parseBandwidth,
    )
    .option(
      '--budget <size>',
      'the most bytes a day that rekeying may move to and from it (1G at first for a bucket or a remote); or none',
      parseBudget,
    )
    .hook('preAction', () => reviewLimits(command, typedRate));
}

/** Holds only what was given. */
export function changesOf({ weight, domain, bandwidth, budget }: StoreOptions): StoreChanges {
  const given = Object.entries({ weight, domain, bandwidthBytesPerS: bandwidth, budgetBytesPerDay: budget }).filter(
    ([, value]) => value !== undefined,
  );
  return Object.fromEntries(given.map(([key, value]) => [key, value === 'none' ? null : value]));
}

/** A budget of none is kept, since leaving it out gives the default. */
export function settingsOf(options: StoreOptions): Partial<NewStore> {
  return Object.fromEntries(
    Object.entries(changesOf(options)).filter(([key, value]) => value !== null || key === 'budgetBytesPerDay'),
  );
}
