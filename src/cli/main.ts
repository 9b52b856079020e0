import { CommanderError } from 'commander';
import { withPassphraseHint } from './input/secrets/passphrase.js';
import { EXIT, exitSoon } from './output/exit.js';
import { describeFailure, exitStatusOf, systemReason } from './output/failure.js';
import { notify } from './output/terminal.js';
import { buildProgram } from './program.js';

/** The code with which standard output has failed. Each later write fails with it again, and so does the command. */
let outputFault: string | undefined;

function reportOutputFailure(error: NodeJS.ErrnoException): void {
  // A reader that leaves early, as `head` does, must not stop work that is under way.
  if (error.code === 'EPIPE') return;
  if (outputFault === undefined) notify(`Cannot write to standard output: ${systemReason(error)}.`);
  outputFault = error.code;
  process.exitCode = EXIT.failed;
}

export function reportFailure(error: unknown): void {
  const { code, syscall } = (error ?? {}) as NodeJS.ErrnoException;
  if (outputFault !== undefined && code === outputFault && syscall === 'write') return;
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
  process.stdout.on('error', reportOutputFailure);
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
