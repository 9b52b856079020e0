/** Runs the user's alert command. The facts go into its environment, where no other user sees them and no shell reads them. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { noteHistory, readHistory } from '../../home/history.js';
import type { DriveStatus } from '../../volume/drive-api.js';
import { nameOf } from '../config/volume-names.js';
import { withoutSecrets } from '../input/environment.js';
import { EXIT, EXIT_FOR_HEALTH } from '../output/exit.js';
import { verdict } from '../output/reports/verdict.js';
import { printable } from '../output/terminal.js';

const TIME_LIMIT_MS = 60_000;
const MAX_VALUE_LENGTH = 4000;

export interface Alert {
  event: 'backup' | 'scrub' | 'health';
  /** That of the command, or what `status` would give. */
  exitStatus: number;
  message: string;
  /** By the name of a variable, without `SCARFS_`. */
  facts?: Record<string, string | number>;
}

export class Alerts {
  constructor(
    private readonly home: string,
    private readonly shellCommand: string,
    private readonly complain: (message: string) => void,
  ) {}

  /** False if the command failed. That is said, but is no failure of the work that it was told of. */
  async send(alert: Alert): Promise<boolean> {
    // In a group of its own, so that the time limit ends all that it has started. Standard output is for results.
    const child = spawn(this.shellCommand, {
      shell: true,
      detached: true,
      stdio: ['ignore', 2, 2],
      env: this.environment(alert),
    });
    let fault: string | null = null;
    const timer = setTimeout(() => {
      fault = 'it took more than a minute';
      if (child.pid !== undefined) process.kill(-child.pid, 'SIGKILL');
    }, TIME_LIMIT_MS);
    const [status, signal] = await once(child, 'exit').catch(() => [null, 'it could not be started']);
    clearTimeout(timer);
    if (status !== 0) this.complain(`The alert command failed (${fault ?? signal ?? `exit status ${status}`}).`);
    return status === 0;
  }

  /** Sends an alert if the health is another than the command was last told of. */
  async noteHealth(status: DriveStatus): Promise<void> {
    const health = status.role === 'superseded' ? 'superseded' : status.health;
    const before = readHistory(this.home).health ?? 'safe';
    if (health === before) return;
    // First, since the command may itself ask for the status.
    noteHistory(this.home, { health });
    const exitStatus = health === 'superseded' ? EXIT.failed : EXIT_FOR_HEALTH[health];
    const facts = { HEALTH: health, PREVIOUS_HEALTH: before };
    if (!(await this.send({ event: 'health', exitStatus, message: verdict(status)[0], facts })))
      noteHistory(this.home, { health: before });
  }

  private environment({ event, exitStatus, message, facts }: Alert): NodeJS.ProcessEnv {
    const all = {
      EVENT: event,
      RESULT: exitStatus === EXIT.fine ? 'ok' : exitStatus === EXIT.degraded ? 'degraded' : 'failed',
      EXIT_STATUS: exitStatus,
      MESSAGE: message,
      VOLUME: nameOf(this.home) ?? this.home,
      ...facts,
    };
    const variables = Object.entries(all).map(([name, value]) => [
      `SCARFS_${name}`,
      printable(String(value)).slice(0, MAX_VALUE_LENGTH),
    ]);
    return { ...withoutSecrets(process.env), ...Object.fromEntries(variables), SCARFS_HOME: this.home };
  }
}
