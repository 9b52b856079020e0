/** Control characters, line separators, and the marks that reorder text. */
const ACTS_ON_TERMINAL = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;
const COLOURS = { red: 31, green: 32, yellow: 33 } as const;
const CLEAR_LINE = '\r\x1b[K';

export type Colour = keyof typeof COLOURS;

let transientShown = false;

function hex(character: string, digits: number): string {
  return character.charCodeAt(0).toString(16).padStart(digits, '0');
}

/** One line that cannot act on a terminal, whatever a file name or a store put into it. */
export function printable(text: string): string {
  return text.replace(ACTS_ON_TERMINAL, (found) => (found <= '\x7f' ? `\\x${hex(found, 2)}` : `\\u${hex(found, 4)}`));
}

export function isTerminal(stream: NodeJS.WriteStream): boolean {
  return stream.isTTY === true && process.env.TERM !== 'dumb';
}

/** Shows a line on standard error until the next output replaces it. An empty one only clears. */
export function showTransient(line: string): void {
  if (transientShown || line !== '') process.stderr.write(CLEAR_LINE + printable(line));
  transientShown = line !== '';
}

/** One line of the result, on standard output. */
export function print(line = '', colour?: Colour): void {
  showTransient('');
  const coloured = colour !== undefined && isTerminal(process.stdout) && !process.env.NO_COLOR;
  process.stdout.write(coloured ? `\x1b[1;${COLOURS[colour]}m${printable(line)}\x1b[0m\n` : `${printable(line)}\n`);
}

export function safeJson(value: unknown): string {
  const escaped = (found: string): string => (found === '\n' ? found : `\\u${hex(found, 4)}`);
  return JSON.stringify(value, null, 2).replace(ACTS_ON_TERMINAL, escaped);
}

export function printJson(value: unknown): void {
  showTransient('');
  process.stdout.write(`${safeJson(value)}\n`);
}

/** The columns whose indexes are in `rightAligned` hold numbers. */
export function printTable(rows: readonly (readonly string[])[], rightAligned: readonly number[] = []): void {
  const safeRows = rows.map((row) => row.map(printable));
  const widths: number[] = [];
  for (const row of safeRows) {
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, cell.length);
  }
  const pad = (cell: string, column: number): string =>
    rightAligned.includes(column) ? cell.padStart(widths[column] ?? 0) : cell.padEnd(widths[column] ?? 0);
  for (const row of safeRows) print(row.map(pad).join('  ').trimEnd());
}

/** One line for the user, on standard error. */
export function notify(message: string): void {
  showTransient('');
  process.stderr.write(`scarfs: ${printable(message)}\n`);
}

export function warn(message: string): void {
  notify(`warning: ${message}`);
}
