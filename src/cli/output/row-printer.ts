import { rowsIn } from '../control/rows.js';
import { withStandardOutput } from './output-file.js';
import { printable, safeJson } from './terminal.js';

/** Prints the rows that `work` sends as they come: a line for each, or as one JSON array. */
export function printRows<Row>(
  json: boolean | undefined,
  lineOf: (row: Row) => string,
  work: (output: (bytes: Buffer) => Promise<void>) => Promise<unknown>,
): Promise<void> {
  return withStandardOutput(false, async (write) => {
    let count = 0;
    const textOf = (row: Row): string =>
      json ? `${count++ === 0 ? '[' : ','}\n${safeJson(row).replace(/^/gm, '  ')}` : `${printable(lineOf(row))}\n`;
    await work((bytes) => write(Buffer.from(rowsIn<Row>(bytes).map(textOf).join(''))));
    if (json) await write(Buffer.from(count === 0 ? '[]\n' : '\n]\n'));
  });
}
