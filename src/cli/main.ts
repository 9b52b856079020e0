import { CommanderError } from 'commander';
import { withPassphraseHint } from './input/passphrase.js';
import { EXIT, exitSoon } from './output/exit.js';
import { describeFailure, exitStatusOf } from './output/failure.js';
import { notify } from './output/terminal.js';
import { buildProgram } from './program.js';

export function reportFailure(error: unknown): void {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? EXIT.fine : EXIT.usage;
    return;
  }
  const failure = describeFailure(error);
  notify(withPassphraseHint(failure));
  if (process.env.SCARFS_DEBUG) console.error(error);
  process.exitCode = exitStatusOf(failure);
}

export async function main(args: readonly string[]): Promise<void> {
  // A reader that leaves early, as `head` does, must not stop work that is under way.
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') reportFailure(error);
  });
  process.stderr.on('error', () => {});
  process.on('uncaughtException', (error) => {
    reportFailure(error);
    exitSoon(0);
  });
  try {
    const program = await buildProgram((name) => args.includes(name));
    await program.parseAsync(args, { from: 'user' });
  } catch (error) {
    reportFailure(error);
  }
  await new Promise((flushed) => process.stdout.write('', flushed));
  exitSoon();
}
