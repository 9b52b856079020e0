import type { DriverName, MountFlag } from '../../../mount/driver.js';
import type { Secret } from '../../home/key-file.js';
import type { OpenOptions } from '../../volume/options.js';
import type { Failure } from '../output/failure.js';

export interface DaemonSettings {
  open: Pick<OpenOptions, 'home' | 'access' | 'rekey' | 'guards' | 'fsync' | 'journalLimitBytes'>;
  /** With its symlinks followed. */
  mountPoint: string;
  driver?: DriverName;
  allowOther: boolean;
  flags: MountFlag[];
  metricsPort?: number;
  scrubEveryMs?: number;
  /** The share of the units that each of those scrubs reads. */
  scrubSample?: number;
  quickScrubEveryMs?: number;
  snapshotEveryMs?: number;
  snapshotsKept?: number;
  /** In place of the one that the home remembers. */
  alertCommand?: string;
}

/** Sent over a pipe, since others can read a command line and an environment. */
export interface LaunchRequest {
  settings: DaemonSettings;
  secret: Secret;
}

export type LaunchMessage = { notice: string } | { ready: true } | { failure: Failure };
