import type { Store } from '../../stores/store.js';
import type { World } from '../world.js';

/** `bulk` is a flush or a batch of deletes, which shows no progress until it is done. */
export type CallKind = 'probe' | 'single' | 'bulk';

type Reject = (error: Error) => void;

interface Call {
  readonly kind: CallKind;
  readonly startMs: number;
  readonly limitMs: number;
  /** When it began or, if it may have been queued behind another, when that one ended. */
  sinceMs: number;
}

const PROBE_LIMIT_MS = { local: 5000, remote: 30_000 };
const STALL_LIMIT_MS = { local: 15_000, remote: 60_000 };
const BULK_LIMIT_MS = 90_000;
/** Calls that are made at about one time may end in any order. */
const SIDE_BY_SIDE_MS = 1000;

/** Tells a holder's calls that hang from those that wait their turn. */
export class Watchdog {
  private readonly underWay = new Map<Reject, Call>();
  /** The start of the earliest call that has ended since the others were last checked. */
  private firstEndedMs = Number.POSITIVE_INFINITY;
  private storeLimitsItsWaits = false;
  private cancel: (() => void) | null = null;

  constructor(
    private readonly world: World,
    private readonly site: { readonly remote: boolean },
    private readonly onHang: () => void,
  ) {}

  /** A call is known by the function that would fail it. */
  begin(reject: Reject, kind: CallKind): void {
    const startMs = this.world.steadyMs();
    this.underWay.set(reject, { kind, startMs, sinceMs: startMs, limitMs: this.limitMs(kind) });
    this.watch();
  }

  /** A store that knows how slow its line is, and what pauses it was asked for, is the better judge of its work. */
  heed(store: Store): Store {
    this.storeLimitsItsWaits = store.limitsItsWaits === true;
    return store;
  }

  /** False if the call had been failed already. */
  end(reject: Reject, succeeded: boolean): boolean {
    const call = this.underWay.get(reject);
    if (call && succeeded && call.kind !== 'probe') this.firstEndedMs = Math.min(this.firstEndedMs, call.startMs);
    return this.underWay.delete(reject);
  }

  failAll(error: Error): void {
    for (const reject of this.underWay.keys()) reject(error);
    this.underWay.clear();
    this.cancel?.();
    this.cancel = null;
  }

  private limitMs(kind: CallKind): number {
    const place = this.site.remote ? 'remote' : 'local';
    if (kind === 'single') return STALL_LIMIT_MS[place];
    // A probe may wait behind other calls, which have limits of their own.
    return kind === 'bulk' || this.underWay.size > 0 ? BULK_LIMIT_MS : PROBE_LIMIT_MS[place];
  }

  private watch(): void {
    this.cancel ??= this.world.after(1000, () => {
      this.cancel = null;
      const [nowMs, calls] = [this.world.steadyMs(), [...this.underWay.values()]];
      const isExcused = this.storeLimitsItsWaits && calls.some(({ kind }) => kind !== 'probe');
      // A call that later ones keep overtaking is hung, and not queued.
      for (const call of calls)
        if (isExcused || call.startMs + SIDE_BY_SIDE_MS > this.firstEndedMs) call.sinceMs = nowMs;
      this.firstEndedMs = Number.POSITIVE_INFINITY;
      if (calls.length === 0) return;
      if (calls.some(({ sinceMs, limitMs }) => nowMs - sinceMs > limitMs)) this.onHang();
      else this.watch();
    });
  }
}
