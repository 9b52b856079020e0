import { type ChildProcess, spawn } from 'node:child_process';
import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { environmentForChild } from '../child-environment.js';
import { NOT_INSTALLED } from './faults.js';

/** Makes one socket both its input and its output, which Node cannot. The shell never reads the arguments as commands. */
const ON_ONE_SOCKET = 'exec rclone "$@" <&3 >&3 3>&-';
/** What the shell exits with if it finds no program to run. */
const NO_PROGRAM_STATUSES = [126, 127];
const MAX_LINE_LENGTH = 16_384;
const EXIT_WAIT_MS = 2000;

/**
 * Settings for other uses of rclone, which would have it open a port, pretend to write, hide files or send its log
 * elsewhere; and our own secrets.
 */
const UNWANTED_VARIABLES = new RegExp(
  '^(RCLONE_(RC|METRICS|LOG|SYSLOG|VERBOSE|QUIET|PROGRESS|STATS|DUMP|DRY_RUN|INTERACTIVE|MAX|MIN_AGE|MIN_SIZE|' +
    'INCLUDE|EXCLUDE|FILTER|FILES_FROM|BASEURL|APPEND_ONLY|PRIVATE_REPOS)(_.*)?|RCLONE_(USER|PASS|HTPASSWD)|' +
    'JOURNAL_STREAM|INVOCATION_ID|NOTIFY_SOCKET|SCARFS_.*)$',
);

/** Its log is JSON, and the callers make their own retries. */
const COMMON_FLAGS = ['--use-json-log', '--ask-password=false', '--retries=1', '--low-level-retries=2', '--stats=0'];

export interface LogEntry {
  readonly level: string;
  readonly message: string;
  /** What it is about, such as a file's name. */
  readonly object: string;
}

/** Cuts a line that is too long. */
export async function* linesIn(stream: Readable): AsyncGenerator<string[]> {
  let rest = '';
  for await (const text of stream.setEncoding('utf8') as AsyncIterable<string>) {
    const lines = (rest + text).split('\n');
    rest = (lines.pop() ?? '').slice(0, MAX_LINE_LENGTH);
    yield lines;
  }
  if (rest !== '') yield [rest];
}

/** What ends rclone is plain text in some versions. */
function entryIn(line: string): LogEntry {
  try {
    const { level, msg, object = '' } = JSON.parse(line) as Record<string, unknown>;
    return { level: String(level), message: String(msg), object: String(object) };
  } catch {
    return { level: / DEBUG : /.test(line) ? 'debug' : 'plain', message: line, object: '' };
  }
}

/** One run of the user's rclone. */
export class Program {
  /** Its standard input and output. */
  readonly socket: Socket;
  /** Settles when it has gone. `reason` is the last that it complained of. */
  readonly ended: Promise<{ status: number | null; reason: string }>;
  private readonly child: ChildProcess;

  constructor(args: readonly string[], location: string | null, onEntry: (entry: LogEntry) => void = () => {}) {
    const all = [...args, ...COMMON_FLAGS, ...(location === null ? [] : ['--', location])];
    // In a session of its own, so that it outlasts a Ctrl-C that we still have to clean up after.
    this.child = spawn('/bin/sh', ['-c', ON_ONE_SOCKET, 'sh', ...all], {
      stdio: ['ignore', 'ignore', 'pipe', 'pipe'],
      cwd: '/',
      detached: true,
      env: environmentForChild(process.env, UNWANTED_VARIABLES),
    });
    this.socket = (this.child.on('error', () => {}).stdio[3] as Socket).on('error', () => {});
    this.ended = this.follow(onEntry);
  }

  /** It may be saving a renewed token, so it is asked first. */
  async stop(): Promise<void> {
    this.child.kill();
    const timer = setTimeout(() => this.child.kill('SIGKILL'), EXIT_WAIT_MS);
    await this.ended;
    clearTimeout(timer);
  }

  private async follow(onEntry: (entry: LogEntry) => void): Promise<{ status: number | null; reason: string }> {
    const { child } = this;
    const log = child.stderr as Readable;
    let reason = '';
    const exited = new Promise<number | null>((resolve) => child.on('exit', resolve).on('close', resolve));
    const read = async (): Promise<void> => {
      for await (const lines of linesIn(log)) {
        for (const entry of lines.map(entryIn)) {
          if (!['debug', 'info'].includes(entry.level) && entry.message !== '') reason = entry.message;
          onEntry(entry);
        }
      }
    };
    const reading = read().catch(() => {});
    const status = await exited;
    // A program that it started, such as ssh, may hold the log open.
    const timer = setTimeout(() => log.destroy(), EXIT_WAIT_MS);
    await reading;
    clearTimeout(timer);
    return { status, reason: NO_PROGRAM_STATUSES.includes(status ?? 0) ? NOT_INSTALLED : reason };
  }
}
