import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { setFlagsFromString } from 'node:v8';
import type { Driver, Mounted } from '../../../mount/driver.js';
import { markAsIoFlusher } from '../../../mount/io-flusher.js';
import { chooseDriver } from '../../../mount/select.js';
import { messageOf, ScarfsError } from '../../errors.js';
import { Home } from '../../home/home.js';
import type { Secret } from '../../home/key-file.js';
import type { Job } from '../../job.js';
import type { SyncReport } from '../../reports.js';
import type { Drive } from '../../volume/drive-api.js';
import { realWorld, within } from '../../world.js';
import type { Alerts } from '../alerts/alert.js';
import { alertsFor } from '../alerts/command-alerts.js';
import { noteVolume } from '../config/volume-names.js';
import { findOperation } from '../control/operations.js';
import { type Call, type Greeting, olderDaemon } from '../control/protocol.js';
import { reachVolume } from '../control/reach-volume.js';
import { type ControlHandler, type ControlServer, listenForCommands } from '../control/server.js';
import { rememberMountPoint } from '../mounts/last-mount-point.js';
import { alreadyMounted, isMounted, requireApart } from '../mounts/mount-point.js';
import { forgetMount, recordMount } from '../mounts/mount-records.js';
import { watchHealth } from './health-watch.js';
import { describeFault, type Log, openLog } from './log.js';
import { serveMetrics } from './metrics.js';
import { scrubOnSchedule } from './scheduled-scrub.js';
import { snapshotOnSchedule } from './scheduled-snapshots.js';
import type { DaemonSettings } from './settings.js';
import { warmUp } from './warm-up.js';

const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
const WIND_DOWN_MS = 30_000;

/** Owns an open drive from its mount to its close. */
class Daemon implements ControlHandler {
  private state: Greeting['state'] = 'starting';
  private mounted?: Mounted;
  private control?: ControlServer;
  private stopMetrics?: () => void;
  /** What must end before the drive closes. */
  private readonly work = new Map<Promise<unknown>, AbortController>();
  private readonly stopAsked = new AbortController();
  private readonly stopUrged = new AbortController();
  private onCloseProgress: Job['onProgress'];
  private finished?: Promise<SyncReport>;

  constructor(
    private readonly drive: Drive,
    private readonly settings: DaemonSettings,
    private readonly driverName: string,
    private readonly log: Log,
  ) {}

  private get readOnly(): boolean {
    return this.settings.open.access === 'read';
  }

  greeting(): Greeting {
    const { state, readOnly, driverName: driver } = this;
    return { state, mountPoint: this.settings.mountPoint, pid: process.pid, driver, readOnly };
  }

  async answer({ operation: name, request }: Call, job: Job): Promise<unknown> {
    if (name === 'unmount') return this.unmount((request as { force: boolean }).force, job);
    const operation = findOperation(name);
    if (!operation) throw olderDaemon();
    if (this.state !== 'mounted')
      throw new ScarfsError('busy', 'The volume is being unmounted. Run the command again.');
    const stop = new AbortController();
    job.signal?.addEventListener('abort', () => stop.abort());
    try {
      const run = (): Promise<unknown> => operation.run(this.drive, request, { ...job, signal: stop.signal });
      return await this.track(stop, this.readOnly ? this.drive.catchUp().then(run) : run());
    } finally {
      if (operation.writes(request)) await this.mounted?.cachesDropped();
    }
  }

  run(driver: Driver, onReady: () => void): Promise<SyncReport> {
    this.finished = this.serve(driver, onReady).then(
      () => this.close(),
      async (error: unknown) => {
        await this.close().catch(() => {});
        throw error;
      },
    );
    return this.finished;
  }

  private track<Result>(stop: AbortController, work: Promise<Result>): Promise<Result> {
    this.work.set(work, stop);
    return work.finally(() => this.work.delete(work));
  }

  private async serve(driver: Driver, onReady: () => void): Promise<void> {
    const { drive, log, readOnly } = this;
    const { open, mountPoint, allowOther, flags, metricsPort } = this.settings;
    const stopAsked = once(this.stopAsked.signal, 'abort');
    for (const signal of STOP_SIGNALS) {
      process.on(signal, () => (this.stopAsked.signal.aborted ? this.stopUrged : this.stopAsked).abort());
    }
    this.control = await listenForCommands(open.home, this);
    await Promise.all(drive.localPaths().map((path) => requireApart('store', path, mountPoint)));
    drive.requireReadable();
    if (metricsPort !== undefined) this.stopMetrics = await serveMetrics(metricsPort, () => drive.routineStatus());
    const onFault = (operation: string, error: unknown): void => log(`${operation} failed: ${describeFault(error)}`);
    const mounted = await driver(drive.fileSystem, { mountPoint, readOnly, allowOther, flags, onFault });
    this.mounted = mounted;
    if (!(await recordMount(mountPoint, open.home))) log('This mount cannot be recorded, so unmount will need --home.');
    await rememberMountPoint(open.home, mountPoint);
    noteVolume(open.home);
    this.state = 'mounted';
    this.startSchedules();
    onReady();
    await Promise.race([mounted.ended, stopAsked]);
    this.state = 'closing';
    if (!this.stopAsked.signal.aborted) return;
    await mounted
      .unmount(false)
      .catch(() => mounted.unmount(true))
      .catch((error: unknown) => log(messageOf(error)));
    await within(realWorld, WIND_DOWN_MS, mounted.ended);
  }

  private startSchedules(): void {
    const { drive, log, readOnly } = this;
    const { open, scrubEveryMs, scrubSample, quickScrubEveryMs, snapshotEveryMs, snapshotsKept, alertCommand } =
      this.settings;
    const stop = new AbortController();
    const [{ home }, { signal }] = [open, stop];
    const alerts = (): Alerts | null => alertsFor(home, alertCommand, log);
    // Closing it ends SQLite's lock on the file, but the home has a lock of its own.
    this.track(
      stop,
      warmUp(new Home(home).keyListPath, signal).catch(() => undefined),
    );
    this.track(stop, watchHealth(drive, alerts, log, signal));
    const scrubs = [
      { everyMs: scrubEveryMs, request: { repair: !readOnly, sample: scrubSample } },
      { everyMs: quickScrubEveryMs, request: { repair: !readOnly, quick: true } },
    ];
    for (const { everyMs, request } of scrubs)
      if (everyMs !== undefined)
        this.track(stop, scrubOnSchedule(drive, { home, everyMs, request, log, alerts, signal }));
    if (snapshotEveryMs !== undefined && !readOnly)
      this.track(stop, snapshotOnSchedule(drive, { everyMs: snapshotEveryMs, keepLast: snapshotsKept, log, signal }));
  }

  private async unmount(force: boolean, job: Job): Promise<SyncReport | undefined> {
    if (this.state === 'starting') throw new ScarfsError('busy', 'The volume is still being mounted. Try again.');
    this.onCloseProgress = job.onProgress;
    if (this.state === 'mounted') await this.mounted?.unmount(force);
    return this.finished;
  }

  private async close(): Promise<SyncReport> {
    this.state = 'closing';
    this.stopMetrics?.();
    for (const stop of this.work.values()) stop.abort();
    await within(realWorld, WIND_DOWN_MS, Promise.allSettled(this.work.keys()));
    try {
      return await this.drive.close({
        signal: this.stopUrged.signal,
        onProgress: (progress) => this.onCloseProgress?.(progress),
      });
    } finally {
      this.control?.close();
      // Another volume may have been mounted there meanwhile.
      if (this.mounted && !isMounted(this.settings.mountPoint)) await forgetMount(this.settings.mountPoint);
    }
  }
}

/** Node cannot send to a datagram socket of this kind, and systemd brings the tool that can. */
function tellSystemd(log: Log): void {
  if (!process.env.NOTIFY_SOCKET) return;
  execFile('systemd-notify', ['--ready', `--pid=${process.pid}`], { timeout: WIND_DOWN_MS }, (error) => {
    if (error) log('Cannot tell systemd that the drive is ready: systemd-notify failed.');
  });
}

/** V8 would spend a fifth of a short job's time compiling code that is only briefly hot, on a core that the caller needs. */
function optimiseLater(): void {
  // Later versions have other tiers, and complain of this flag.
  if (process.versions.node.startsWith('20.')) setFlagsFromString('--interrupt-budget=1000000');
}

/** Mounts the volume and resolves when it is unmounted and closed. `events.notice` gets what is logged. */
export async function runDaemon(
  settings: DaemonSettings,
  secret: Secret,
  events: { notice: Log; ready(): void },
): Promise<SyncReport> {
  const { open, mountPoint } = settings;
  optimiseLater();
  await markAsIoFlusher();
  const log = openLog(open.home, events.notice);
  const { name, driver, notice } = await chooseDriver(settings.driver);
  if (notice) log(notice);
  const reached = await reachVolume({ ...open, log }, async () => secret);
  if ('daemon' in reached) {
    reached.daemon.hangUp();
    throw alreadyMounted(open.home, reached.daemon.greeting);
  }
  const report = await new Daemon(reached.drive, settings, name, log).run(driver, () => {
    log(`Mounted at ${mountPoint}${open.access === 'read' ? ', read-only' : ''}.`);
    tellSystemd(log);
    events.ready();
  });
  log(`Unmounted ${mountPoint}: ${report.outcome}.`);
  return report;
}
