import { InvalidArgumentError, Option } from 'commander';
import { RETENTION_RULES, type RetentionPolicy, type RetentionRule } from '../../files/retention.js';
import { durationWithin, wholeNumber } from './quantities.js';

export type KeepOptions = { [Rule in RetentionRule | 'within' as `keep${Capitalize<Rule>}`]?: number };

export function keepOptions(): Option[] {
  const counting = RETENTION_RULES.map((rule) => {
    const periods = rule === 'daily' ? 'days' : rule.replace(/ly$/, 's');
    const help =
      rule === 'last'
        ? 'keep the newest snapshots'
        : `keep the newest of each of this many ${periods}, counting those that have one`;
    return new Option(`--keep-${rule} <count>`, help).argParser(wholeNumber(0));
  });
  const within = new Option('--keep-within <duration>', 'keep all that are at most this much older than the newest');
  return [...counting, within.argParser(parseWithin)];
}

/** To restic and borg `6m` is six months. Read as minutes, it would delete nearly all that was to be kept. */
function parseWithin(text: string): number {
  if (/\d\s*m(?![a-z])/i.test(text))
    throw new InvalidArgumentError('m could be months or minutes. Write mo or min, as in 6mo.');
  return durationWithin('0', '1000y')(text);
}

/** Undefined if no rule is given. */
export function policyOf(options: KeepOptions): RetentionPolicy | undefined {
  const policy = {
    last: options.keepLast,
    hourly: options.keepHourly,
    daily: options.keepDaily,
    weekly: options.keepWeekly,
    monthly: options.keepMonthly,
    yearly: options.keepYearly,
    withinMs: options.keepWithin,
  };
  return Object.values(policy).some((amount) => amount !== undefined) ? policy : undefined;
}
