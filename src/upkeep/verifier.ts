import type { Job } from '../job.js';
import { doubt, suspect } from '../keylist/keylist.js';
import type { Stripe } from '../keylist/stripes.js';
import { isUnmoved, Role } from '../keylist/stripes.js';
import type { Holder } from '../pool/holder.js';
import type { Follower } from '../replica/following/follower.js';
import { suspectIfIncomplete } from '../replica/recovery/incomplete-copy.js';
import type { Context } from '../stripes/context.js';
import { tokensOf } from '../stripes/context.js';
import type { StripeCache } from '../stripes/reading/cache.js';
import { getUnit } from '../stripes/reading/gather.js';
import { inParallel } from '../turns.js';
import { sleep } from '../world.js';
import { findInOlderPlaces } from './older-places.js';

export interface Tally {
  stripes: number;
  units: number;
  badUnits: number;
  uncheckedUnits: number;
}

/** By stripe: the links that could not be read, and are not known to be bad. */
export type Unchecked = Map<number, { draw: number; links: number[] }>;

/** Some of the volume's units. */
export interface Selection {
  /** The stripes that they are of. */
  readonly ids: readonly number[];
  has(stripe: Stripe, link: number): boolean;
}

interface Reading {
  tally: Tally;
  unchecked: Unchecked;
  /** The holders that answered at some time. */
  present: Set<Holder>;
  /** The ids of those that lack a unit which they were thought to have. */
  damaged: Set<number>;
}

const UNITS_AT_ONCE = 80;
const MAX_MOVES_FOLLOWED = 3;
/** How long a store that does not answer a scrub is given to return, before each further try. */
const RETRY_WAITS_MS = [0, 1000, 2000, 4000];
/** How much of each copy of the replica a quick check reads. The next goes on from there. */
const QUICK_BYTES = { local: 16 * 1024 * 1024, remote: 1024 * 1024 };
const QUICK_REMOTE_EVERY_MS = 60_000;

const noTally = (): Tally => ({ stripes: 0, units: 0, badUnits: 0, uncheckedUnits: 0 });

/** Checks that the stores hold what the key-list says, and records what they do not. */
export class Verifier {
  /** By holder: the incarnation in which its whole copy of the replica was read, or the writing of it ended. */
  private readonly copyChecked = new Map<Holder, number>();
  private readonly quickFrom = new Map<Holder, { id: number; atMs: number }>();
  /** The replica's stripes from this draw on were written by this process. */
  private readonly firstDraw: number;

  constructor(
    private readonly context: Context,
    private readonly cache: Pick<StripeCache, 'note'>,
    private readonly follower: Pick<Follower, 'confirmLoss'>,
  ) {
    this.firstDraw = context.keyList.state.require('draws').next;
  }

  /** Reads every unit of every stripe. What a store leaves unanswered stays suspect. */
  async verifyAll(job: Job): Promise<{ tally: Tally; unchecked: Unchecked }> {
    const { keyList } = this.context;
    const { stripes, state } = keyList;
    const suspects = state.get('suspects') ?? {};
    const { tally, unchecked, present } = await this.read(stripes.placed(), stripes.count(), () => true, job);
    const left = this.firstUnchecked(unchecked);
    for (const { id } of present) {
      const fromDraw = left.get(id);
      if (fromDraw === undefined) this.clearSuspect(id, suspects[id]);
      else suspect(keyList, id, fromDraw);
    }
    await findInOlderPlaces(this.context);
    return { tally, unchecked };
  }

  /** Clears no suspicion, since it reads only a part. `silent` are the holders that left a unit unanswered. */
  async verifySome(selection: Selection, job: Job): Promise<Omit<Reading, 'present'> & { silent: Set<number> }> {
    const stripes = selection.ids.map((id) => ({ id }));
    const reading = await this.read(stripes, stripes.length, (stripe, link) => selection.has(stripe, link), job);
    return { ...reading, silent: new Set(this.firstUnchecked(reading.unchecked).keys()) };
  }

  /** What a store left unanswered is asked for again. */
  private async read(
    stripes: Iterable<{ id: number }>,
    total: number,
    isChosen: Selection['has'],
    { onProgress, signal }: Job,
  ): Promise<Reading> {
    const { pool, world } = this.context;
    const reading: Reading = { tally: noTally(), unchecked: new Map(), present: new Set(), damaged: new Set() };
    const { tally, unchecked, present } = reading;
    const notePresent = (): void => {
      for (const holder of pool.holders.values()) if (holder.readable) present.add(holder);
    };
    // A disk that is away from the start stays away. A server may be busy for a moment.
    const isAwaited = (id: number): boolean => {
      const holder = pool.holders.get(id);
      return holder !== undefined && (present.has(holder) || (holder.site.remote && holder.member === null));
    };
    notePresent();
    await inParallel(stripes, this.width(), async (stripe) => {
      signal?.throwIfAborted();
      await this.verify(stripe.id, isChosen, tally, reading);
      const done = ++tally.stripes;
      onProgress?.({ task: 'Verifying', done, total: Math.max(total, done), unit: 'stripes' });
    });
    for (const waitMs of RETRY_WAITS_MS) {
      notePresent();
      if (![...this.firstUnchecked(unchecked).keys()].some(isAwaited)) break;
      await sleep(world, waitMs);
      await pool.probeAll();
      notePresent();
      const again = noTally();
      await inParallel([...unchecked], this.width(), async ([id, { links }]) => {
        signal?.throwIfAborted();
        unchecked.delete(id);
        await this.verify(id, (_, link) => links.includes(link), again, reading);
      });
      Object.assign(tally, { badUnits: tally.badUnits + again.badUnits, uncheckedUnits: again.uncheckedUnits });
    }
    return reading;
  }

  /** Reads the units that holders may have lost. */
  async verifySuspects(signal?: AbortSignal): Promise<void> {
    await this.readSuspects(signal);
    if (await this.listDoubted()) await this.readSuspects(signal);
    await findInOlderPlaces(this.context);
  }

  /** A listing is cheaper than reading every unit. True if it has made a holder suspect. */
  private async listDoubted(): Promise<boolean> {
    const { keyList, pool, world } = this.context;
    let isLacking = false;
    for (const id of keyList.state.get('doubted') ?? []) {
      const holder = pool.holders.get(id);
      if (holder && !holder.readable) continue;
      const store = [...pool.stores.values()].find(({ holders }) => holders.some((one) => one === holder));
      if (store && (await suspectIfIncomplete(keyList, world, store)).length > 0) isLacking = true;
      keyList.state.set(
        'doubted',
        (keyList.state.get('doubted') ?? []).filter((one) => one !== id),
      );
    }
    return isLacking;
  }

  private async readSuspects(signal?: AbortSignal): Promise<void> {
    const { keyList, pool } = this.context;
    for (const [id, fromDraw] of Object.entries(keyList.state.get('suspects') ?? {})) {
      const holder = pool.holders.get(Number(id));
      if (!holder || (holder.readable && (await this.verifyOn(holder, keyList.stripes.placed(fromDraw), signal))))
        this.clearSuspect(Number(id), fromDraw);
    }
  }

  /** Reads each keeper's copy of the replica, once for each time that it has come online. */
  async verifyReplica(signal?: AbortSignal): Promise<void> {
    const { keyList, pool } = this.context;
    const verifyOne = async (holder: Holder): Promise<void> => {
      const { incarnation } = holder;
      const isFirst = !this.copyChecked.has(holder);
      const stripes = [...keyList.stripes.ofReplica()].filter(({ draw }) => !isFirst || draw < this.firstDraw);
      if (await this.verifyOn(holder, stripes, signal)) this.copyChecked.set(holder, incarnation);
    };
    await Promise.all(
      pool
        .recordTakers()
        .filter((holder) => this.copyChecked.get(holder) !== holder.incarnation)
        .map(verifyOne),
    );
  }

  /** Reads a bounded part of each copy. */
  async sampleReplica(): Promise<void> {
    const { keyList, pool, coding, world } = this.context;
    const all = [...keyList.stripes.ofReplica()];
    const sampleOne = async (holder: Holder): Promise<void> => {
      const { remote } = holder.site;
      const { id = 0, atMs = 0 } = this.quickFrom.get(holder) ?? {};
      if (remote && world.steadyMs() - atMs < QUICK_REMOTE_EVERY_MS) return;
      const count = Math.ceil(QUICK_BYTES[remote ? 'remote' : 'local'] / coding.unitSizeBytes);
      const stripes = [...all.filter((one) => one.id > id), ...all.filter((one) => one.id <= id)].slice(0, count);
      this.quickFrom.set(holder, { id: stripes.at(-1)?.id ?? 0, atMs: world.steadyMs() });
      await this.verifyOn(holder, stripes);
    };
    await Promise.all(pool.recordTakers().map(sampleOne));
  }

  /** True if the holder answered for all. */
  private async verifyOn(holder: Holder, stripes: Iterable<Stripe>, signal?: AbortSignal): Promise<boolean> {
    const tally = noTally();
    await inParallel(stripes, 2 * this.width(), async ({ id }) => {
      signal?.throwIfAborted();
      await this.verify(id, ({ holders }, link) => Math.abs(holders[link] ?? 0) === holder.id, tally);
    });
    return tally.uncheckedUnits === 0;
  }

  /** By holder: the first draw that it has not answered for. */
  private firstUnchecked(unchecked: Unchecked): Map<number, number> {
    const first = new Map<number, number>();
    for (const [id, { draw, links }] of unchecked) {
      const holders = this.context.keyList.stripes.get(id)?.holders ?? [];
      for (const holder of links.map((link) => Math.abs(holders[link] ?? 0)))
        first.set(holder, Math.min(draw, first.get(holder) ?? draw));
    }
    return first;
  }

  /** Unless it has been suspected anew since. */
  private clearSuspect(holder: number, fromDraw: number | undefined): void {
    const { state } = this.context.keyList;
    const { [holder]: now, ...others } = state.get('suspects') ?? {};
    if (now !== undefined && now === fromDraw) state.set('suspects', others);
  }

  private width(): number {
    const { n, unitSizeBytes } = this.context.coding;
    return Math.ceil(Math.min(UNITS_AT_ONCE, (32 * 1024 * 1024) / unitSizeBytes) / n);
  }

  private async verify(
    id: number,
    isChosen: Selection['has'],
    tally: Tally,
    { unchecked, damaged }: Partial<Reading> = {},
    moves = 0,
  ): Promise<void> {
    const { context } = this;
    const stripe = context.keyList.stripes.get(id);
    if (!stripe) return;
    const hasMoved = (): boolean => !isUnmoved(context.keyList.stripes.get(id), stripe);
    let [isOutrun, counted] = [false, 0];
    const checks = tokensOf(stripe)
      .slice(0, stripe.n)
      .map(async (token, link) => {
        const holder = Math.abs(stripe.holders[link] ?? 0);
        if (!isChosen(stripe, link) || (stripe.role === Role.replica && !context.pool.holders.has(holder))) return;
        let unit = await getUnit(context, stripe, token, link);
        if (typeof unit !== 'string') context.unitBuffers.give(unit);
        const catchingUp = unit === 'bad' && !hasMoved() && this.follower.confirmLoss();
        if (catchingUp) {
          if (!(await catchingUp)) unit = 'unreachable';
          isOutrun ||= hasMoved();
        }
        this.cache.note(stripe, link, typeof unit === 'string' ? unit : 'good');
        counted++;
        // A stripe that moved meanwhile may rightly have lost its old units.
        if (hasMoved()) return;
        if (unit === 'bad') tally.badUnits++;
        if (unit === 'bad' && (stripe.holders[link] ?? 0) > 0) {
          damaged?.add(holder);
          if (stripe.role === Role.replica && context.pool.mayWrite) doubt(context.keyList, holder);
        }
        if (unit !== 'unreachable') return;
        tally.uncheckedUnits++;
        unchecked?.set(id, { draw: stripe.draw, links: [...(unchecked.get(id)?.links ?? []), link] });
      });
    await Promise.all(checks);
    if (isOutrun && moves < MAX_MOVES_FOLLOWED)
      await this.verify(id, isChosen, tally, { unchecked, damaged }, moves + 1);
    else tally.units += counted;
  }
}
