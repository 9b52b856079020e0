import { type GetResult, type Space, type Store, StoreError, type Token } from '../../stores/store.js';
import { messageOf } from '../errors.js';
import type { Refusals } from '../keylist/settings.js';
import type { StoreReport, Traffic } from '../reports.js';
import { Coalesced } from '../turns.js';
import type { World } from '../world.js';
import { putUnlessTaken } from './put-new.js';
import type { CallKind } from './watchdog.js';
import { Watchdog } from './watchdog.js';

export type HolderState = StoreReport['state'];

export interface HolderSite {
  readonly storeId: string;
  /** For messages. */
  readonly name: string;
  readonly remote: boolean;
  readonly traffic: Traffic;
  readonly hasBadLabel: boolean;
  store(): Promise<Store>;
  /** Throws unless the backend is the one that holds our units. Returns its label, if it has one. */
  verify(store: Store): Promise<Buffer | null>;
}

export interface HolderEvents {
  onChange(holder: Holder): void;
  onPut(holder: Holder, sizeBytes: number): void;
  onRefusals(holder: Holder): void;
}

/** Why nothing may be written to a holder, though it would take it. */
export type Hold = NonNullable<StoreReport['hold']>;

const HOLDS: Record<Hold, string> = {
  detached:
    'it is detached, since it may belong to another copy of this volume. If it does not, use `scarfs store attach`',
  'later-format':
    'its label claims a later format, so it is only read. Upgrade scarfs, or take the store out with `scarfs store remove`',
  fork: 'it holds changes that this home lacks, and is left as it is. `scarfs status` says how to copy them',
};

const NO_ANSWER = 'it does not answer';
const FIRST_RETRY_MS = 1000;
const LAST_RETRY_MS = 16_000;
/** A store that has come back this often, and has failed every put, refuses them whatever reason it gives. */
const FAILED_RETURNS = 3;
const LATENCY_MEMORY_MS = 10_000;

function inBytes({ objects, ...space }: Space, unitSizeBytes: number): Space {
  if (!objects) return space;
  const totalBytes = Math.min(space.totalBytes, objects.total * unitSizeBytes);
  return { ...space, totalBytes, freeBytes: Math.min(space.freeBytes, objects.free * unitSizeBytes) };
}

/** One place that holds units: a store, or a member of a swarm. Knows its health, and never hangs. */
export class Holder {
  state: HolderState = 'offline';
  problem: string | null = 'not contacted yet';
  /** Changes when it goes offline. What was put but not flushed before that may be gone. */
  incarnation = 0;
  space: Space | null = null;
  nextProbeMs = 0;
  /** When its last probe began. */
  askedMs = Number.NEGATIVE_INFINITY;
  /** Null once it has stayed online from one probe to the next. */
  failingSinceMs: number | null = null;
  hold: Hold | null = null;
  /** Whether its heads have been looked at since it was last offline. Until then it may be anybody's. */
  vetted = false;
  /** Its ballast does not fit, so what room it has is kept for the replica. */
  starved = false;
  /** The room that its ballast has yet to take. */
  ballastDueBytes = 0;
  refusals: Refusals = {};
  /** Why it last refused to give one object. */
  denial: string | null = null;
  /** What pins are derived from. */
  readonly identity: Buffer;

  private readonly watchdog: Watchdog;
  /** Includes puts that were given up on. One that arrived after its delete would stay for ever. */
  private readonly putting = new Set<Token>();
  /** The deletes that have yet to end, each with its incarnation. One that was given up on may still take what is put again. */
  private readonly deleting = new Map<readonly Token[], number>();
  /** The incarnations in which a put has failed since one last succeeded. */
  private readonly failedPuts = new Set<number>();
  private retryMs = FIRST_RETRY_MS;
  private probing: Promise<void> | null = null;
  private probeHangs = false;
  /** Put on its device since the last probe began, which that probe may have missed. */
  private debitedBytes = 0;
  private gets = 0;
  private getProgressMs = 0;
  private latencyMs = 0;
  /** What the last get took, of those that have kept it busy without a break. The mean lags behind a queue that grows. */
  private queueMs = 0;
  private readonly flushes = new Coalesced(() => this.flushNow());
  private readonly checks = new Coalesced(() => this.call('single', (store) => this.site.verify(store)));

  constructor(
    readonly id: number,
    readonly member: string | null,
    readonly site: HolderSite,
    private readonly world: World,
    private readonly events?: HolderEvents,
  ) {
    this.identity = Buffer.from(site.storeId + (member ?? ''), 'hex');
    this.watchdog = new Watchdog(world, site, () => this.cutOff(NO_ANSWER));
  }

  get readable(): boolean {
    return this.state !== 'offline';
  }

  get writable(): boolean {
    return this.state === 'online' && this.takesRecords && !this.starved;
  }

  /** Heads, the replica and deletions go even to a holder that is full. */
  get takesRecords(): boolean {
    return (this.state === 'online' || this.state === 'full') && !this.hold && (this.vetted || this.member !== null);
  }

  get isFull(): boolean {
    return this.state === 'full' || this.starved;
  }

  /** What is wrong with it, as the user is told. */
  get trouble(): { state: HolderState; problem: string } | null {
    const { state, hold, refusals } = this;
    if (hold) return { state: state === 'offline' ? state : 'read-only', problem: HOLDS[hold] };
    if (state !== 'online') return { state, problem: this.problem ?? 'it is offline' };
    const refusal = refusals.put ?? refusals.delete;
    if (refusal) return { state: refusal.fault === 'full' ? 'full' : 'read-only', problem: refusal.message };
    if (this.starved) return { state: 'full', problem: 'it has no space left' };
    if (this.site.hasBadLabel)
      return { state, problem: 'its label is damaged. `scarfs scrub --repair` writes it anew' };
    return this.takesRecords ? null : { state, problem: this.denial ?? 'its heads have not been read yet' };
  }

  /** Whether its units may be counted on. One that denies even its heads answers, and gives nothing. */
  get givesUnits(): boolean {
    return this.readable && (this.denial === null || this.vetted || this.hold !== null || this.member !== null);
  }

  /** How long a get may be expected to take. An old measure is forgotten, so that the holder is tried again. */
  expectedMs(): number {
    const quietMs = this.world.steadyMs() - this.getProgressMs;
    if (this.gets > 0) return Math.max(this.latencyMs, this.queueMs, quietMs);
    if (quietMs > LATENCY_MEMORY_MS) this.latencyMs = this.site.remote ? 50 : 0;
    return this.latencyMs;
  }

  async put(token: Token, unit: Buffer): Promise<void> {
    await this.send(token, unit, (store) => store.put(token, unit));
  }

  /** For a name that this process has never used. False if another's object is there, as far as the store can tell. */
  putNew(token: Token, unit: Buffer): Promise<boolean> {
    return this.send(token, unit, (store) => putUnlessTaken(store, token, unit));
  }

  /** Whether a put that it was given has yet to end. */
  get isPutting(): boolean {
    return this.readable && this.putting.size > 0;
  }

  /** Whether it may have more room than `space` says. A put counts in full, though it may have replaced an object. */
  get spaceIsEstimated(): boolean {
    return this.debitedBytes > 0;
  }

  /** Negative for room that deleting has made. */
  debit(sizeBytes: number): void {
    this.debitedBytes += Math.max(0, sizeBytes);
    if (this.space) this.space.freeBytes -= sizeBytes;
  }

  /** Before `absent` is taken for damage, `check` must pass: an unplugged disk looks empty. */
  async get(token: Token, into: Buffer): Promise<GetResult> {
    const startMs = this.world.steadyMs();
    if (this.gets++ === 0) [this.getProgressMs, this.queueMs] = [startMs, 0];
    this.site.traffic.gets++;
    try {
      const result = await this.call('single', (store) => store.get(token, into));
      // An answer without a unit says nothing of how long one takes.
      if (result !== 'found') return result;
      this.site.traffic.bytesRead += into.length;
      this.getProgressMs = this.world.steadyMs();
      this.queueMs = this.getProgressMs - startMs;
      this.latencyMs += (this.queueMs - this.latencyMs) / 4;
      return result;
    } finally {
      this.gets--;
    }
  }

  async delete(tokens: readonly Token[]): Promise<void> {
    const arriving = new Set([...this.putting].map((token) => token.toString('hex')));
    if (arriving.size > 0 && tokens.some((token) => arriving.has(token.toString('hex')))) {
      throw new StoreError('unavailable', 'a unit that is to be deleted may still arrive');
    }
    this.site.traffic.deletes += tokens.length;
    const { incarnation } = this;
    const deleting = this.call('bulk', (store) => {
      this.deleting.set(tokens, incarnation);
      return store.delete(tokens).finally(() => this.deleting.delete(tokens));
    });
    await this.noting('delete', deleting);
  }

  /** Makes durable what was done since `incarnation` was read, or throws. */
  async flush(incarnation: number): Promise<void> {
    await this.flushes.run();
    if (incarnation !== this.incarnation) throw new StoreError('unavailable', 'it went offline before a flush');
  }

  async check(): Promise<void> {
    await this.checks.run();
  }

  /** Finds out whether it is there. `testWrites` also lets a read-only store show that it has healed. */
  probe(testWrites: boolean, unitSizeBytes: number): Promise<void> {
    // A hung store would swallow one thread after another.
    if (this.probeHangs && !this.probing) return Promise.resolve();
    if (!this.probing) this.askedMs = this.world.steadyMs();
    this.probing ??= this.watched('probe', async (store) => {
      this.probeHangs = true;
      try {
        const label = await this.site.verify(store);
        if (testWrites && label && !this.hold && this.state === 'read-only') await store.writeLabel(label);
        this.debitedBytes = 0;
        const space = await store.space();
        return space && inBytes(space, unitSizeBytes);
      } finally {
        this.probeHangs = false;
      }
    })
      .then(
        (space) => {
          this.space = space && { ...space, freeBytes: space.freeBytes - this.debitedBytes };
          this.nextProbeMs = this.world.steadyMs() + (this.site.remote ? 60_000 : 3000);
          if (this.state === 'online') this.failingSinceMs = null;
          if (space && space.freeBytes < unitSizeBytes) this.become('full', 'it has no space left');
          else this.become('online', null);
        },
        () => undefined,
      )
      .finally(() => {
        this.probing = null;
      });
    return this.probing;
  }

  /** Fails every call under way. */
  cutOff(why: string): void {
    const error = new StoreError('unavailable', why);
    this.fail(error);
    this.watchdog.failAll(error);
    this.probeHangs &&= why === NO_ANSWER;
  }

  private async send<T>(token: Token, unit: Buffer, put: (store: Store) => Promise<T>): Promise<T> {
    for (const [tokens, incarnation] of this.deleting)
      if (incarnation !== this.incarnation && tokens.some((one) => one.equals(token)))
        throw new StoreError('unavailable', 'an earlier delete of that unit may still arrive');
    this.site.traffic.puts++;
    this.site.traffic.bytesWritten += unit.length;
    const putting = this.call('single', (store) => {
      this.putting.add(token);
      return put(store).finally(() => this.putting.delete(token));
    });
    await this.noting('put', putting);
    if (this.state === 'full') this.become('online', null);
    this.events?.onPut(this, unit.length);
    return putting;
  }

  /** A probe shows only that it answers, so a refusal stands until a request of that kind succeeds. */
  private async noting(kind: keyof Refusals, request: Promise<unknown>): Promise<void> {
    const note = (refusal: Refusals[typeof kind]): void => {
      if (this.refusals[kind]?.message === refusal?.message) return;
      this.refusals = { ...this.refusals, [kind]: refusal };
      this.events?.onRefusals(this);
    };
    const incarnation = this.readable ? this.incarnation : null;
    await request.then(
      () => {
        if (kind === 'put') this.failedPuts.clear();
        note(undefined);
      },
      (error: StoreError) => {
        if (kind === 'put' && incarnation !== null && this.failedPuts.size < FAILED_RETURNS)
          this.failedPuts.add(incarnation);
        const keepsFailing = kind === 'put' && this.failedPuts.size === FAILED_RETURNS;
        if (error.fault !== 'unavailable' || keepsFailing) note({ fault: error.fault, message: error.message });
        throw error;
      },
    );
  }

  private async flushNow(): Promise<void> {
    await this.call('bulk', async (store) => {
      try {
        await store.flush();
      } catch (error) {
        // Whatever the cause, the puts before a failed flush are in doubt, and a later flush may not say so.
        this.incarnation++;
        throw error;
      }
      if (!this.site.remote) await this.site.verify(store);
    });
    this.retryMs = FIRST_RETRY_MS;
  }

  private call<T>(kind: CallKind, request: (store: Store) => Promise<T>): Promise<T> {
    if (!this.readable) return Promise.reject(new StoreError('unavailable', this.problem ?? 'it is offline'));
    return this.watched(kind, request);
  }

  private watched<T>(kind: CallKind, request: (store: Store) => Promise<T>): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      this.watchdog.begin(reject, kind);
      this.site
        .store()
        .then((store) => request(this.watchdog.heed(store)))
        .then(
          (result) => {
            this.watchdog.end(reject, true);
            resolve(result);
          },
          (cause: unknown) => {
            const error =
              cause instanceof StoreError ? cause : new StoreError('unavailable', messageOf(cause), { cause });
            if (error.ofOneObject) this.denial = error.message;
            if (this.watchdog.end(reject, false) && !error.ofOneObject) this.fail(error);
            reject(error);
          },
        );
    });
  }

  private fail(error: StoreError): void {
    const nowMs = this.world.steadyMs();
    const state = error.fault === 'full' || error.fault === 'read-only' ? error.fault : 'offline';
    this.failingSinceMs ??= nowMs;
    if (state === 'offline') {
      this.incarnation++;
      this.vetted = false;
    }
    if (state !== this.state || nowMs >= this.nextProbeMs) {
      this.nextProbeMs = nowMs + this.retryMs;
      this.retryMs = Math.min(2 * this.retryMs, LAST_RETRY_MS);
    }
    if (this.readable || state === 'offline') this.become(state, error.message);
  }

  private become(state: HolderState, problem: string | null): void {
    const before = this.state;
    this.state = state;
    this.problem = problem;
    if (state !== before) this.events?.onChange(this);
  }
}

/** For work on one holder, whose failure the holder has noted already. */
export function ignoreStoreError(error: unknown): void {
  if (!(error instanceof StoreError)) throw error;
}
