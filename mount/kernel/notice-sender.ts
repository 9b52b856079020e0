import { type ChildProcess, spawn } from 'node:child_process';
import { closeSync, write } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { getSystemErrorName, promisify } from 'node:util';
import type { Addon } from './addon.js';

const PROGRAM = fileURLToPath(new URL('./notice-program.js', import.meta.url));
/** The kernel had nothing cached, or has let go of the mount. */
const HARMLESS = new Set(['ENOENT', 'ENOTDIR', 'ENODEV', 'EINVAL']);
const MAX_STARTS = 3;

const writeOffThread = promisify(write);

/** Takes whole messages, one character per byte. Resolves to the codes of the failures that matter. */
export async function writeNotices(fd: number, notices: readonly string[]): Promise<string[]> {
  const failures = new Set<string>();
  for (const notice of notices) {
    await writeOffThread(fd, Buffer.from(notice, 'latin1')).catch(({ code = 'EIO' }: NodeJS.ErrnoException) => {
      if (!HARMLESS.has(code)) failures.add(code);
    });
  }
  return [...failures];
}

/**
 * A notice takes locks in the kernel, whose holders may be waiting for our replies, and no signal ends that wait. A
 * thread of ours that was caught in it by `kill -9` would keep the device open, and every caller waiting, for ever.
 * So notices are written by a process of their own, which is started for the first of them.
 */
export class NoticeSender {
  private running: { child: ChildProcess; ended: Promise<null> } | null = null;
  private starts = 0;
  private onWritten: (failures: string[] | null) => void = () => {};

  constructor(
    private readonly addon: Addon,
    private readonly fd: number,
    private readonly onFault: (error: unknown) => void,
  ) {}

  /** One call at a time. */
  async send(notices: readonly string[]): Promise<void> {
    let failures: string[] | null = null;
    while (failures === null && (this.running !== null || this.starts < MAX_STARTS)) {
      failures = await this.handOver(notices).catch((error: unknown) => this.onFault(error) ?? null);
    }
    // Stale caches would be worse than a risk at `kill -9`.
    failures ??= await writeNotices(this.fd, notices);
    for (const code of failures) this.onFault(new Error(code));
  }

  /** No call of `send` may be under way. */
  async close(): Promise<void> {
    this.running?.child.kill('SIGKILL');
    await this.running?.ended;
  }

  /** Null if the process has ended, having written any number of them. */
  private async handOver(notices: readonly string[]): Promise<string[] | null> {
    this.running ??= this.start();
    const { child } = this.running;
    return new Promise((resolve) => {
      this.onWritten = resolve;
      // A failure to send means that it is ending, which is reported by itself.
      if (child.connected) child.send(notices, () => {});
    });
  }

  private start(): { child: ChildProcess; ended: Promise<null> } {
    if (++this.starts === MAX_STARTS) this.onFault(new Error('the process that sends notices keeps ending'));
    // On a device of its own, it does not keep alive the requests that we have taken.
    const device = this.addon.cloneDevice(this.fd);
    if (device < 0) throw new Error(`cannot clone /dev/fuse: ${getSystemErrorName(device)}`);
    try {
      // This path stays good when Node is upgraded under a running daemon.
      const child = spawn('/proc/self/exe', [PROGRAM], {
        argv0: process.execPath,
        cwd: '/',
        detached: true,
        env: { LD_LIBRARY_PATH: process.env.LD_LIBRARY_PATH, UV_THREADPOOL_SIZE: '1' },
        stdio: ['ignore', 'ignore', 'ignore', device, 'ipc'],
      });
      child.on('message', (failures: string[]) => this.onWritten(failures));
      const ended = new Promise((resolve) => child.on('exit', resolve).on('error', resolve)).then(() => {
        this.running = null;
        this.onWritten(null);
        return null;
      });
      return { child, ended };
    } finally {
      closeSync(device);
    }
  }
}
