import type { Command } from 'commander';
import { ScarfsError } from '../../errors.js';
import { trustedConfig } from '../config/settings.js';
import { globalsOf, homeOf } from '../input/options.js';
import { describeFailure, exitStatusOf } from '../output/failure.js';
import { warn } from '../output/terminal.js';
import { type Alert, Alerts } from './alert.js';

/** Null if there is no alert command. One that is `given` overrides what the home remembers, even if it is empty. */
export function alertsFor(home: string, given: string | undefined, complain: (message: string) => void): Alerts | null {
  try {
    // No other setting is parsed, so that a wrong one is told of like any failure.
    const shellCommand = given ?? trustedConfig(home)['alert-command'];
    return typeof shellCommand === 'string' && shellCommand !== '' ? new Alerts(home, shellCommand, complain) : null;
  } catch (error) {
    if (!(error instanceof ScarfsError)) throw error;
    // Every command says what is wrong with the file.
    return null;
  }
}

export function alertsOf(command: Command): Alerts | null {
  return alertsFor(homeOf(command), globalsOf(command).alertCommand, warn);
}

/** Tells of the end of `work`, however it comes. `work` sets the exit status. */
export async function withAlert(
  command: Command,
  event: Alert['event'],
  work: () => Promise<Pick<Alert, 'message' | 'facts'>>,
): Promise<void> {
  const alerts = alertsOf(command);
  const outcome = await work().catch(async (error: unknown) => {
    const failure = describeFailure(error);
    await alerts?.send({
      event,
      exitStatus: exitStatusOf(failure),
      message: `The ${event} failed: ${failure.message}`,
    });
    throw error;
  });
  await alerts?.send({ event, exitStatus: Number(process.exitCode ?? 0), ...outcome });
}
