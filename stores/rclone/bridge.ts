/**
 * `rclone serve restic --stdio` speaks HTTP/2 on its standard input and output, so no port is open. It answers 404 to
 * a read whatever went wrong, and only its log tells an absent file from a server that is down.
 */
import { once } from 'node:events';
import http2 from 'node:http2';
import { IS_A_FILE, NO_ANSWER } from './faults.js';
import { type LogEntry, Program } from './program.js';

const SERVE = ['serve', 'restic', '--stdio', '--cache-objects=false', '--log-level=DEBUG'];
/** Logged once for each request that fails, with the file's name. */
const FAILURE = /^(?:GET request|Get request open|Post request rcat|Delete request|Delete request remove) error: (.*)/s;
/** Logged for a listing that names no version, which touches no remote. */
const GREETING = /^Restic v2 API required/;
/** Given a file, rclone serves the folder around it. */
const ROOT_IS_FILE = /^fs cache: (adding new entry for parent of|renaming child cache item)/;
const WINDOW_BYTES = 16 * 1024 * 1024;
const SESSION_MEMORY_MB = 256;

export interface Request {
  readonly method: 'GET' | 'POST' | 'DELETE';
  readonly name: string;
  readonly body?: Buffer;
  /** Receives a file's bytes. Its length is the most that is read. */
  readonly into?: Buffer;
}

/** `reason` is rclone's, and is not fit to be shown. `sizeBytes` is above the length of `into` if there was more. */
export type Outcome = { readonly sizeBytes: number } | { readonly reason: string };

/** One child, from its start to its end. */
export class Bridge {
  /** Null once it serves, or else why it does not. */
  readonly started: Promise<string | null>;
  isEnding = false;
  private readonly program: Program;
  private readonly session: http2.ClientHttp2Session;
  /** By file name. */
  private readonly listeners = new Map<string, (reason: string) => void>();
  private whyStopped: string | null = null;

  constructor(location: string) {
    const greeted = new Promise<string>((resolve) => this.listeners.set('', resolve));
    this.program = new Program(SERVE, location, (entry) => this.note(entry));
    this.session = http2.connect('http://rclone', {
      createConnection: () => this.program.socket,
      maxSessionMemory: SESSION_MEMORY_MB,
      settings: { initialWindowSize: WINDOW_BYTES },
    });
    this.session.on('error', () => {}).once('remoteSettings', () => this.session.setLocalWindowSize(WINDOW_BYTES));
    this.session.on('close', () => void this.stop());
    void this.program.ended.then(({ reason }) => {
      this.isEnding = true;
      this.session.destroy();
      // Once it has served, its last complaint was about some request.
      for (const [name, listener] of this.listeners) listener(this.whyStopped ?? (name === '' ? reason : 'EOF'));
    });
    this.session
      .request({ ':path': '/' })
      .on('error', () => {})
      .resume();
    this.started = greeted.then((reason) =>
      GREETING.test(reason) && !this.isEnding ? null : (this.whyStopped ?? reason),
    );
  }

  /** Settles when it can no longer touch the remote. */
  async stop(reason: string | null = null): Promise<void> {
    this.whyStopped ??= reason;
    this.isEnding = true;
    await this.program.stop();
  }

  /**
   * Ends the whole child: rclone removes the file of a put that failed, and after merely being cancelled it might do
   * so when a second put has succeeded.
   */
  giveUp(): void {
    void this.stop(NO_ANSWER);
  }

  /** Only one request for a name may be under way. */
  async send(request: Request, progress: () => void): Promise<Outcome> {
    if (this.isEnding) return { reason: this.whyStopped ?? 'EOF' };
    const logged = new Promise<string>((resolve) => this.listeners.set(request.name, resolve));
    try {
      const { status, sizeBytes } = await this.exchange(request, progress);
      if (status === 200) return { sizeBytes };
      return { reason: status === 404 || status === 500 ? await logged : '' };
    } catch {
      if (request.method !== 'GET') await this.stop();
      return { reason: this.whyStopped ?? 'EOF' };
    } finally {
      this.listeners.delete(request.name);
    }
  }

  private async exchange(
    { method, name, body, into }: Request,
    progress: () => void,
  ): Promise<{ status: number; sizeBytes: number }> {
    const headers = { ':method': method, ':path': `/${name}`, ...(body && { 'content-length': body.length }) };
    const stream = this.session.request(headers, { endStream: !body }).on('error', () => {});
    try {
      const closed = new Promise<never>((_, reject) => stream.once('close', reject));
      // A copy, since a refusal can come before the bytes have gone.
      if (body) stream.end(Buffer.from(body));
      const [reply] = (await Promise.race([once(stream, 'response'), closed])) as [http2.IncomingHttpHeaders];
      const status = Number(reply[':status']);
      let sizeBytes = 0;
      if (status !== 200 || !into) return { status, sizeBytes };
      for await (const chunk of stream as AsyncIterable<Buffer>) {
        progress();
        chunk.copy(into, sizeBytes);
        sizeBytes += chunk.length;
        if (sizeBytes > into.length) return { status, sizeBytes };
      }
      // A download that broke off must not pass for a short file.
      if (sizeBytes !== Number(reply['content-length'])) throw new RangeError();
      return { status, sizeBytes };
    } finally {
      stream
        .resume()
        .close(stream.writableFinished && stream.readableEnded ? undefined : http2.constants.NGHTTP2_CANCEL);
    }
  }

  private note({ message, object }: LogEntry): void {
    if (ROOT_IS_FILE.test(message)) void this.stop(IS_A_FILE);
    const reason = GREETING.test(message) ? message : FAILURE.exec(message)?.[1];
    if (reason !== undefined) this.listeners.get(object)?.(reason);
  }
}
