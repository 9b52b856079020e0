import type { Command } from 'commander';
import { wholeNumber } from './quantities.js';

const LEVELS = [3, 19] as const;

/** Each is undefined unless it is given. */
export function addSavingOptions(command: Command): Command {
  return command
    .option('--compress', 'compress with zstd (the default)')
    .option('--no-compress', 'store bytes as they are')
    .option('--dedup', 'store what repeats only once (the default)')
    .option('--no-dedup', 'store every copy')
    .option(
      '--move-level <level>',
      "zstd's level for what is rewritten later, from 3 (the default) to 19",
      wholeNumber(...LEVELS),
    );
}
