/** A listing may have millions of rows, so it travels as output, a few hundred at a time, and not as one result. */
import type { OutputJob } from '../../transfer/output-sink.js';

const ROWS_AT_ONCE = 500;

/** Returns their number. */
export async function sendRows<Row>(rows: AsyncIterable<Row>, { output }: OutputJob): Promise<number> {
  const waiting: Row[] = [];
  const send = async (): Promise<void> => output?.(Buffer.from(JSON.stringify(waiting.splice(0))));
  let count = 0;
  for await (const row of rows) {
    count++;
    if (waiting.push(row) === ROWS_AT_ONCE) await send();
  }
  if (waiting.length > 0) await send();
  return count;
}

export function rowsIn<Row>(output: Buffer): Row[] {
  return JSON.parse(output.toString()) as Row[];
}
