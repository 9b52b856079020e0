import type { Endpoint, SecretStream } from 'hyperdht';
import { closedError } from '../gate.js';
import { StoreError } from '../store.js';
import type { ClientNode } from './client-node.js';
import { Connection } from './connection.js';
import { EPOCH_BYTES, NOTHING, REVISION, STATUS } from './protocol.js';

const CONNECT_MS = 5000;
/** Lookups on the public DHT and punching through a NAT take longer. */
const PUBLIC_CONNECT_MS = 20_000;
const FIRST_RETRY_MS = 100;
const BRISK_RETRY_MS = 2000;
/** The pause between attempts grows with the absence, since members that left a swarm are asked for without end. */
const RETRY_SHARE_OF_ABSENCE = 0.05;
const LAST_RETRY_MS = 60_000;
/** Reconnecting stops when nobody has asked for the peer for this long. */
const INTEREST_MS = 120_000;

export interface Session {
  readonly connection: Connection;
  readonly epoch: string;
  readonly revision: number;
}

/** The way to one peer, across its restarts and changes of address. */
export class Link {
  /** For messages. */
  readonly name: string;
  /** Where the peer proved to be. Null from when it is lost until it is found again. */
  location: Endpoint | null = null;
  private current: Session | null = null;
  private attempt: Promise<Session> | null = null;
  private connecting: SecretStream | null = null;
  /** While this is set, calls fail at once and attempts go on in the background. */
  private failure: StoreError | null = null;
  private hint: Endpoint | null = null;
  private retryTimer: NodeJS.Timeout | undefined;
  private retryMs = FIRST_RETRY_MS;
  private wantedAtMs = Number.NEGATIVE_INFINITY;
  private absentSinceMs: number | null = null;
  private closed = false;

  constructor(
    private readonly node: ClientNode,
    private readonly publicKey: Buffer,
    private readonly onLost: () => void = () => {},
  ) {
    this.name = `The peer ${publicKey.toString('hex', 0, 6)}`;
  }

  get isResting(): boolean {
    return !this.current && !this.attempt && !this.failure;
  }

  async session(): Promise<Session> {
    if (this.closed || this.node.isClosed) throw closedError();
    this.wantedAtMs = performance.now();
    if (this.current && !this.current.connection.isOpen) await this.current.connection.ended;
    if (this.current) return this.current;
    if (this.failure) throw this.failure;
    return this.connect();
  }

  /** A lookup says the peer is at `endpoint`. Settles once a stream has shown where it is, or has failed to. */
  async confirm(endpoint: Endpoint): Promise<void> {
    this.hint = endpoint;
    if (this.failure && !this.closed) this.connect().catch(() => {});
    await this.session().catch(() => {});
  }

  unreachable(): StoreError {
    if (this.closed) return closedError();
    return new StoreError(
      'unavailable',
      `${this.name} does not answer. Check that scarfs serve runs there, and that UDP gets through to ${this.node.entrance}.`,
    );
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.retryTimer);
    this.connecting?.destroy();
    this.current?.connection.end('idle');
  }

  private connect(): Promise<Session> {
    this.attempt ??= this.greet().then(
      (session) => {
        this.attempt = null;
        this.adopt(session);
        return session;
      },
      (error: unknown) => {
        this.attempt = null;
        this.location = null;
        const failure = error instanceof StoreError ? error : this.unreachable();
        this.retryLater(failure);
        throw failure;
      },
    );
    return this.attempt;
  }

  private async greet(): Promise<Session> {
    const stream = this.node.connect(this.publicKey, this.hint);
    stream.on('error', () => {});
    this.connecting = stream;
    const timer = setTimeout(() => stream.destroy(), this.node.isPublic ? PUBLIC_CONNECT_MS : CONNECT_MS);
    try {
      if (!(await stream.opened) || stream.destroying) throw this.unreachable();
      const connection = new Connection(stream);
      let answer = await connection.ask('hello', Buffer.of(REVISION));
      if (answer?.status === STATUS.badRequest) answer = await connection.ask('hello', NOTHING);
      if (answer?.status !== STATUS.ok || ![0, 1].includes(answer.payload.length - EPOCH_BYTES)) {
        throw this.refusal(answer?.status);
      }
      const { payload } = answer;
      return { connection, epoch: payload.toString('hex', 0, EPOCH_BYTES), revision: payload[EPOCH_BYTES] ?? 0 };
    } catch (error) {
      stream.destroy();
      throw error;
    } finally {
      clearTimeout(timer);
      this.connecting = null;
    }
  }

  private refusal(status: number | undefined): StoreError {
    if (status === STATUS.notInvited) {
      return new StoreError(
        'refused',
        `${this.name} does not accept this invitation: it is mistyped or was revoked. Ask the peer's owner for a new one.`,
      );
    }
    if (status === STATUS.diskFault) {
      return new StoreError('unavailable', `${this.name} cannot open this space on its disk. Tell its owner.`);
    }
    if (status !== STATUS.tooManyConnections) return this.unreachable();
    return new StoreError('unavailable', `${this.name} has too many connections. Close other clients, or try later.`);
  }

  private adopt(session: Session): void {
    const { connection } = session;
    this.current = session;
    this.absentSinceMs = null;
    this.failure = null;
    this.location = connection.remote;
    this.hint = this.location;
    const sinceMs = performance.now();
    void connection.ended.then((ending) => {
      this.current = null;
      if (ending === 'idle') return;
      this.location = null;
      this.onLost();
      if (performance.now() - sinceMs > BRISK_RETRY_MS) this.retryMs = FIRST_RETRY_MS;
      // A peer that cut the stream may be back already, so the next call waits for one attempt.
      this.retryLater(ending === 'dead' ? this.unreachable() : null);
    });
  }

  private retryLater(failure: StoreError | null): void {
    clearTimeout(this.retryTimer);
    if (this.closed || this.node.isClosed) return;
    if (performance.now() - this.wantedAtMs > INTEREST_MS) {
      this.failure = null;
      return;
    }
    this.failure = failure;
    this.absentSinceMs ??= performance.now();
    const absenceMs = performance.now() - this.absentSinceMs;
    this.retryTimer = setTimeout(() => {
      if (!this.current) this.connect().catch(() => {});
    }, this.retryMs);
    this.retryMs = Math.min(
      this.retryMs * 2,
      Math.max(BRISK_RETRY_MS, absenceMs * RETRY_SHARE_OF_ABSENCE),
      LAST_RETRY_MS,
    );
  }
}
