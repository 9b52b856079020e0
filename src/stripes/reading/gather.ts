import type { Token } from '../../../stores/store.js';
import { type Payload, payloadBytes } from '../../codec/codec.js';
import { unitKey } from '../../codec/keys.js';
import { codec } from '../../codec/select.js';
import { ScarfsError } from '../../errors.js';
import type { Placement } from '../../keylist/stripes.js';
import type { Holder } from '../../pool/holder.js';
import { within } from '../../world.js';
import { type Context, tokensOf } from '../context.js';

/** `bad` is missing or not authentic on a holder that answers. `unreachable` says nothing of the unit. */
export type Verdict = 'good' | 'bad' | 'unreachable';

/** Gets one unit and opens it. A good one is returned, and belongs to the caller. */
export async function getUnit(
  context: Context,
  placement: Placement,
  token: Token,
  link: number,
): Promise<Buffer | Exclude<Verdict, 'good'>> {
  const holder = holderOf(context, placement, link);
  if (!holder) return 'bad';
  const unit = context.unitBuffers.take();
  try {
    const result = await holder.get(token, unit);
    const key = unitKey(placement.locationKey, placement.iv as Buffer, context.geometryOf(placement), link);
    const isAllowed = result === 'found' && context.keyList.digests.allows(placement.iv as Buffer, link, unit);
    if (isAllowed && (await codec.open(unit, key))) return unit;
    context.unitBuffers.give(unit);
    await holder.check();
    return 'bad';
  } catch {
    return 'unreachable';
  }
}

function holderOf({ pool }: Context, { holders }: Placement, link: number): Holder | undefined {
  return pool.holders.get(Math.abs(holders[link] ?? 0));
}

export interface Witness {
  onVerdict(link: number, verdict: Verdict): void;
  /** Called when units are missing and only slow holders are left. There is no use in waiting for a stripe that has moved. */
  catchUp(): Promise<void> | undefined;
  hasMoved(): boolean;
}

const HEDGE_FLOOR_MS = 40;
const HEDGE_FACTOR = 3;
const HEDGE_RECHECK_MS = 500;
const PROBE_WAIT_MS = 6000;

/**
 * One attempt to get some data units of a stripe. It asks for just those, and turns to any k as soon as
 * one is missing, corrupt or slow.
 */
class Gathering {
  private readonly tokens: Token[];
  private readonly good = new Map<number, Buffer>();
  private readonly asked = new Set<number>();
  /** Asked for, and still counted on. */
  private readonly awaited = new Set<number>();
  private underWay = 0;
  private doubt: 'none' | 'raised' | 'asked' = 'none';
  private finish: ((units: Map<number, Buffer>) => void) | null = null;
  private cancelHedge: (() => void) | null = null;

  constructor(
    private readonly context: Context,
    private readonly placement: Placement,
    private readonly wanted: readonly number[],
    private readonly witness: Witness,
  ) {
    this.tokens = tokensOf(placement);
  }

  /** The wanted units, or k units, or as many as there are. */
  run(): Promise<Map<number, Buffer>> {
    return new Promise((resolve) => {
      this.finish = resolve;
      const slowMs = this.hedgeMs();
      if (this.wanted.every((link) => this.costMs(link) < slowMs)) for (const link of this.wanted) this.ask(link);
      this.advance();
    });
  }

  private costMs(link: number): number {
    const holder = holderOf(this.context, this.placement, link);
    if (!holder?.readable) return Number.POSITIVE_INFINITY;
    // A unit recorded as missing is the last resort: its store may have been put right since.
    return (this.placement.holders[link] ?? 0) < 0 ? Number.MAX_VALUE : holder.expectedMs();
  }

  private links(): number[] {
    return Array.from({ length: this.placement.n }, (_, link) => link);
  }

  /** Several times what the k quickest holders take. */
  private hedgeMs(): number {
    const costs = this.links()
      .map((link) => this.costMs(link))
      .filter((cost) => cost < Number.MAX_VALUE)
      .sort((a, b) => a - b);
    return HEDGE_FLOOR_MS + HEDGE_FACTOR * (costs[this.placement.k - 1] ?? costs.at(-1) ?? 0);
  }

  private advance(): void {
    const { good, awaited, wanted, placement } = this;
    const enough = wanted.every((link) => good.has(link)) || good.size >= placement.k;
    if (!enough && !wanted.every((link) => good.has(link) || awaited.has(link))) {
      const slowMs = this.hedgeMs();
      // Among holders that are quick enough, data units come first: they need no rebuilding.
      const spares = this.links()
        .map((link) => ({ link, costMs: Math.max(this.costMs(link), slowMs) }))
        .filter(({ link, costMs }) => !this.asked.has(link) && costMs < Number.POSITIVE_INFINITY)
        .sort((a, b) => a.costMs - b.costMs);
      for (const { link } of spares.slice(0, Math.max(0, placement.k - good.size - awaited.size))) this.ask(link);
    }
    if (enough || this.underWay === 0) this.end();
    if (this.finish && awaited.size === 0 && this.doubt === 'raised') {
      this.doubt = 'asked';
      Promise.resolve(this.witness.catchUp())
        .then(() => this.witness.hasMoved() && this.end())
        .catch(() => undefined);
    }
    if (!this.finish || awaited.size === 0) return;
    if (!this.cancelHedge) this.hedgeFrom(this.context.world.steadyMs(), this.hedgeMs());
  }

  /** What is slow is judged anew when the time is up: if the others have slowed down too, more requests would only share their line. */
  private hedgeFrom(startMs: number, delayMs: number): void {
    const { world } = this.context;
    this.cancelHedge = world.after(delayMs, () => {
      const leftMs = startMs + this.hedgeMs() - world.steadyMs();
      if (leftMs > 0) return this.hedgeFrom(startMs, Math.min(leftMs, HEDGE_RECHECK_MS));
      this.cancelHedge = null;
      this.awaited.clear();
      this.advance();
    });
  }

  private ask(link: number): void {
    this.asked.add(link);
    this.awaited.add(link);
    this.underWay++;
    const { context, placement, tokens } = this;
    const arrival = context.inBatch(() => getUnit(context, placement, tokens[link] as Token, link));
    void arrival.then((unit) => {
      this.underWay--;
      this.awaited.delete(link);
      if (unit === 'bad' && this.doubt === 'none') this.doubt = 'raised';
      this.witness.onVerdict(link, typeof unit === 'string' ? unit : 'good');
      if (typeof unit !== 'string') {
        if (this.finish) this.good.set(link, unit);
        else this.context.unitBuffers.give(unit);
      }
      if (this.finish) this.advance();
    });
  }

  private end(): void {
    this.cancelHedge?.();
    this.finish?.(this.good);
    this.finish = null;
  }
}

/** Adds every data unit that is not among the k good ones. */
async function completeData(
  context: Context,
  coding: { k: number; n: number },
  units: Map<number, Buffer>,
): Promise<void> {
  const size = payloadBytes(context.coding.unitSizeBytes);
  const payload = ([unitIndex, unit]: [number, Buffer]): Payload => ({ unitIndex, bytes: unit.subarray(0, size) });
  const known = [...units].slice(0, coding.k).map(payload);
  const lacking: [number, Buffer][] = [];
  for (let link = 0; link < coding.k; link++) if (!units.has(link)) lacking.push([link, context.unitBuffers.take()]);
  if (lacking.length > 0) await codec.rebuild(context.geometryOf(coding), known, lacking.map(payload));
  for (const [link, unit] of lacking) units.set(link, unit);
}

/** At least the wanted data units, opened, by index. The buffers belong to the caller. */
export async function gather(
  context: Context,
  placement: Placement,
  wanted: readonly number[],
  witness: Witness,
): Promise<Map<number, Buffer>> {
  const { k, n } = placement;
  for (let attempt = 1; ; attempt++) {
    const units = await new Gathering(context, placement, wanted, witness).run();
    const whole = wanted.every((link) => units.has(link));
    if (!whole && units.size >= k) await completeData(context, placement, units);
    const found = units.size;
    for (const [link, unit] of units) {
      if (link < k && (whole || found >= k)) continue;
      units.delete(link);
      context.unitBuffers.give(unit);
    }
    if (whole || found >= k) return units;
    // One failed request takes a store offline. Before giving up, see whether it has stayed so.
    const offline = placement.holders
      .flatMap((_, link) => holderOf(context, placement, link) ?? [])
      .filter((one) => !one.readable);
    await within(context.world, PROBE_WAIT_MS, Promise.all(offline.map((holder) => context.pool.probe(holder))));
    if (
      attempt === 3 ||
      witness.hasMoved() ||
      (attempt === 2 && offline.length === 0) ||
      (offline.length > 0 && !offline.some((one) => one.readable))
    ) {
      const why = context.pool.describeTrouble();
      throw new ScarfsError(
        'unreadable',
        `A stripe needs ${k} of its ${n} stores, and only ${found} gave a good unit${why && ` (${why})`}. ` +
          `${why && 'Bring stores back; '}\`scarfs scrub\` names the files affected.`,
      );
    }
  }
}
