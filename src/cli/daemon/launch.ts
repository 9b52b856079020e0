import { fork } from 'node:child_process';
import { environmentForChild } from '../../../stores/child-environment.js';
import { ScarfsError } from '../../errors.js';
import { withoutSecrets } from '../input/environment.js';
import { errorFrom } from '../output/failure.js';
import { notify } from '../output/terminal.js';
import type { LaunchMessage, LaunchRequest } from './settings.js';

const STOP_SIGNALS = ['SIGINT', 'SIGTERM'] as const;

/** Starts the daemon in the background. Resolves when the drive is usable, and rejects when the daemon is gone. */
export async function launchDaemon(request: LaunchRequest): Promise<void> {
  const { open, mountPoint } = request.settings;
  // The arguments are only for those who look at the list of processes.
  const child = fork(new URL('./start.cjs', import.meta.url), ['scarfs', '--home', open.home, 'mount', mountPoint], {
    cwd: '/',
    detached: true,
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    env: environmentForChild(withoutSecrets(process.env)),
  });
  let failure: Error | undefined;
  const interrupt = (): void => {
    child.kill(failure ? 'SIGKILL' : 'SIGTERM');
    failure = new DOMException('Interrupted.', 'AbortError');
  };
  for (const signal of STOP_SIGNALS) process.on(signal, interrupt);
  try {
    await new Promise<void>((resolve, reject) => {
      child.on('message', (message: LaunchMessage) => {
        if ('notice' in message) return notify(message.notice);
        if ('failure' in message) failure ??= errorFrom(message.failure);
        else if (!failure) resolve();
      });
      child.on('error', reject).on('close', (status, signal) => {
        const cause = signal ?? `exit status ${status}`;
        reject(failure ?? new ScarfsError('failed', `The daemon ended (${cause}). Try --foreground to see why.`));
      });
      child.send(request);
    });
    child.disconnect();
    child.unref();
  } finally {
    for (const signal of STOP_SIGNALS) process.off(signal, interrupt);
  }
}
