import { setTimeout as sleep } from 'node:timers/promises';
import { isKind, ScarfsError } from '../../errors.js';
import type { Secret } from '../../home/key-file.js';
import type { Drive } from '../../volume/drive-api.js';
import type { OpenOptions } from '../../volume/options.js';
import { namedVolumes } from '../config/volume-names.js';
import { connectToDaemon, type DaemonConnection } from './client.js';

const BUSY_WAIT_MS = 120_000;
const QUIET_WAIT_MS = 2000;
const RETRY_MS = 100;

export async function requireVolume(home: string): Promise<void> {
  const { hasVolume } = await import('../../home/home.js');
  if (hasVolume(home)) return;
  (await import('../../home/lock.js')).requireNothingUnsynced(home);
  const names = namedVolumes().flatMap((one) => (hasVolume(one.home) ? one.name : []));
  const others = names.length > 0 ? ` --volume picks one of: ${names.join(', ')}.` : '';
  throw new ScarfsError(
    'failed',
    `There is no volume in ${home}. Make one with "scarfs init", bring one back with "scarfs recover", or give --home.${others}`,
  );
}

/**
 * The daemon if the volume is mounted, else the opened drive. Waits for a daemon that is starting or
 * closing, and for another command. The secret is asked for only if it is needed.
 */
export async function reachVolume(
  options: Omit<OpenOptions, 'secret'>,
  secret: () => Promise<Secret>,
): Promise<{ daemon: DaemonConnection } | { drive: Drive }> {
  const { home } = options;
  let busySinceMs: number | undefined;
  let told = false;
  for (;;) {
    const daemon = await connectToDaemon(home);
    if (daemon?.greeting.state === 'mounted') return { daemon };
    daemon?.hangUp();
    if (!daemon) {
      await requireVolume(home);
      const { openDrive } = await import('../../volume/drive.js');
      try {
        return { drive: await openDrive({ ...options, secret: await secret() }) };
      } catch (error) {
        if (!isKind(error, 'busy')) throw error;
      }
    }
    const holder = daemon
      ? `The daemon (process ${daemon.greeting.pid}) of ${home} is still ${daemon.greeting.state}`
      : `Another scarfs command is using ${home}`;
    busySinceMs ??= performance.now();
    const waitedMs = performance.now() - busySinceMs;
    if (waitedMs > BUSY_WAIT_MS) throw new ScarfsError('busy', `${holder}. Try again when it has finished.`);
    if (waitedMs > QUIET_WAIT_MS && !told) {
      told = true;
      options.log?.(`${holder}. Waiting for it.`);
    }
    await sleep(RETRY_MS);
  }
}
