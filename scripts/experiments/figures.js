/** Arithmetic and printing that the experiments share. */
import { parseArgs } from 'node:util';

export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
export const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;
export const share = (items, test) => items.filter(test).length / items.length;
export const percent = (fraction, digits = 1) => `${(100 * fraction).toFixed(digits)}%`;

/** Of a sample. */
export function deviation(values) {
  const centre = mean(values);
  const squares = values.reduce((sum, value) => sum + (value - centre) ** 2, 0);
  return Math.sqrt(squares / Math.max(1, values.length - 1));
}

export function markdownTable([head, ...rows]) {
  return [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

/** Options whose default is a number must be whole and at least 1. Wrong usage ends the process. */
export function readOptions(usage, defaults) {
  const refuse = (why) => {
    console.error(`${why}\nUsage: ${usage}`);
    process.exit(2);
  };
  const options = { help: { type: 'boolean' } };
  for (const [name, value] of Object.entries(defaults))
    options[name] = { type: typeof value === 'boolean' ? 'boolean' : 'string' };
  let given;
  try {
    given = parseArgs({ options }).values;
  } catch (error) {
    refuse(error.message);
  }
  if (given.help) {
    console.log(`Usage: ${usage}`);
    process.exit(0);
  }
  for (const [name, text] of Object.entries(given)) {
    if (typeof defaults[name] !== 'number') continue;
    if (!/^[1-9]\d*$/.test(text)) refuse(`--${name} takes a whole number of 1 or more.`);
    given[name] = Number(text);
  }
  return { ...defaults, ...given };
}
