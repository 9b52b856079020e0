import { openSync, writeSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { Writable } from 'node:stream';
import { ReadStream } from 'node:tty';
import { ScarfsError } from '../../../errors.js';
import { printable, showTransient } from '../../output/terminal.js';

let terminal: { input: ReadStream; output: number } | undefined;

/** The terminal itself, since standard input may carry data. */
function openTerminal(withoutTerminal: string): { input: ReadStream; output: number } {
  try {
    return { input: new ReadStream(openSync('/dev/tty', 'r')), output: openSync('/dev/tty', 'w') };
  } catch {
    if (process.stdin.isTTY) return { input: process.stdin, output: process.stderr.fd };
    throw new ScarfsError('usage', withoutTerminal);
  }
}

/** Asks without showing the answer. `withoutTerminal` is the error message if there is nobody to ask. */
export async function askHidden(question: string, withoutTerminal: string): Promise<string> {
  terminal ??= openTerminal(withoutTerminal);
  const { input, output } = terminal;
  const silence = new Writable({ write: (_chunk, _encoding, done) => done() });
  const lines = createInterface({ input, output: silence, terminal: true, historySize: 0 });
  showTransient('');
  writeSync(output, printable(question));
  try {
    const answer = await new Promise<string>((resolve, reject) => {
      lines.once('line', resolve);
      lines.once('close', () => reject(new DOMException('No answer was given.', 'AbortError')));
    });
    if (!answer.includes('\ufffd')) return answer;
    throw new ScarfsError('usage', 'This terminal does not send UTF-8. Switch it to UTF-8, or use a file.');
  } finally {
    lines.close();
    writeSync(output, '\n');
  }
}
