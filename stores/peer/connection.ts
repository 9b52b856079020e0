import type { Endpoint, SecretStream } from 'hyperdht';
import type ProtomuxRPC from 'protomux-rpc';
import { type Method, openChannel, TICK_MS, watchStream } from './protocol.js';

const SILENCE_MS = 3000;
/** A peer that keeps the stream alive, but for this long answers nothing and moves no unit, has hung. */
const STALL_MS = 30_000;
const PROGRESS_BYTES = 64 * 1024;
const LONGEST_CALL_MS = 600_000;
const IDLE_MS = 120_000;
/** Messages that a peer may send beyond its answers: those that open and close the channel. */
const SPARE_MESSAGES = 4;

/** `dead` was noticed here, `cut` came from the other end, and `idle` was our choice. */
export type Ending = 'dead' | 'cut' | 'idle';

export interface Answer {
  status: number;
  payload: Buffer;
}

/** One authenticated stream to a peer, which ends itself when the peer stops answering. */
export class Connection {
  readonly ended: Promise<Ending>;
  private readonly channel: ProtomuxRPC;
  private ending: Ending = 'cut';
  private pending = 0;
  private messagesDue = SPARE_MESSAGES;
  private quietMs = 0;
  private movedBytes = 0;

  /** The stream must be open. */
  constructor(private readonly stream: SecretStream) {
    this.channel = openChannel(stream);
    this.ended = new Promise((resolve) => stream.once('close', () => resolve(this.ending)));
    // The library would queue a reply to every request that the peer made up.
    stream.on('data', () => {
      if (--this.messagesDue < 0) this.end('dead');
    });
    watchStream(stream, (silentMs) => this.check(silentMs));
  }

  get isOpen(): boolean {
    return !this.stream.destroying;
  }

  get remote(): Endpoint {
    return { host: this.stream.rawStream?.remoteHost ?? '', port: this.stream.rawStream?.remotePort ?? 0 };
  }

  /** Null if no answer came, and the connection has then ended. */
  async ask(method: Method, request: Buffer): Promise<Answer | null> {
    this.messagesDue++;
    if (this.pending++ === 0) this.quietMs = 0;
    const reply = await this.channel.request(method, request, { timeout: LONGEST_CALL_MS }).catch(() => null);
    this.pending--;
    this.quietMs = 0;
    if (reply?.length) return { status: reply[0] as number, payload: reply.subarray(1) };
    this.end('dead');
    await this.ended;
    return null;
  }

  end(ending: Ending): void {
    if (!this.isOpen) return;
    this.ending = ending;
    this.stream.destroy();
  }

  private check(silentMs: number): void {
    this.quietMs += TICK_MS;
    if (silentMs >= SILENCE_MS) this.end('dead');
    else if (this.pending === 0) {
      if (this.quietMs >= IDLE_MS) this.end('idle');
    } else if (this.quietMs % STALL_MS === TICK_MS) {
      const { bytesReceived = 0, bytesTransmitted = 0 } = this.stream.rawStream ?? {};
      const movedBytes = bytesReceived + bytesTransmitted;
      if (this.quietMs > STALL_MS && movedBytes - this.movedBytes < PROGRESS_BYTES) this.end('dead');
      this.movedBytes = movedBytes;
    }
  }
}
