import { once } from 'node:events';
import { EXIT, exitSoon } from '../output/exit.js';
import { describeFailure } from '../output/failure.js';
import { describeFault, openLog } from './log.js';
import type { LaunchMessage, LaunchRequest } from './settings.js';

function tell(message: LaunchMessage): Promise<unknown> {
  return new Promise((sent) => (process.connected ? process.send?.(message, sent) : sent(null)));
}

/** The program of the daemon in the background. `launchDaemon` starts it and listens until it is ready. */
export async function serveLauncher(): Promise<void> {
  const [{ settings, secret }] = (await once(process, 'message')) as [LaunchRequest];
  let ready = false;

  async function fail(error: unknown): Promise<void> {
    if (ready) openLog(settings.open.home)(`The daemon failed: ${describeFault(error)}`);
    process.exitCode = EXIT.failed;
    await tell({ failure: describeFailure(error) });
  }

  // The mount point is left dead on purpose: programs get errors, instead of writing to the bare folder.
  process.on('uncaughtException', (error) => fail(error).then(() => exitSoon(0)));

  try {
    const { runDaemon } = await import('./daemon.js');
    await runDaemon(settings, secret, {
      notice: (notice) => tell({ notice }),
      ready(): void {
        ready = true;
        tell({ ready });
      },
    });
  } catch (error) {
    await fail(error);
  }
  exitSoon();
}
