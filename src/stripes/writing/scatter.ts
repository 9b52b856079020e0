import type { Token } from '../../../stores/store.js';
import type { Geometry } from '../../codec/codec.js';
import { maskWithLocationKey, stripeKey, tokenChain, unitKey } from '../../codec/keys.js';
import { codec } from '../../codec/select.js';
import { ScarfsError } from '../../errors.js';
import { Batch } from '../../guards/batch.js';
import { NEVER_NAMED } from '../../keylist/queues.js';
import type { Stripe } from '../../keylist/stripes.js';
import { heldUnits, type Placement } from '../../keylist/stripes.js';
import type { Ballast } from '../../pool/ballast.js';
import type { Claims, Standing } from '../../pool/claims.js';
import { quorumOf } from '../../pool/coding.js';
import type { Holder } from '../../pool/holder.js';
import type { Vacancies } from '../../pool/placement.js';
import { place, withDecoys } from '../../pool/placement.js';
import { Signal } from '../../turns.js';
import type { Context } from '../context.js';
import { tokensOf } from '../context.js';
import type { Draws } from '../draws.js';

export interface Shipment extends Standing {
  /** Left alone until the promise settles. */
  readonly plain: Buffer;
  /** What the stripe's own is derived from. The replica's stripes have this very one. */
  readonly locationKey: Buffer;
  readonly geometry: Geometry;
  /** More than the quorum, for a move that must not lose units. */
  readonly minUnits?: number;
  /** With `usesReserve`: it frees no room, so no ballast is given up for it. */
  readonly sparesBallast?: boolean;
  /** Others will have its keys, so its units are known by their digests. */
  readonly isShared?: boolean;
  /** It follows at once on a stripe that has landed, so the writer has not been idle. */
  readonly continues?: boolean;
  /** For the replica: the holder of each link, if it is to get one. */
  readonly copies?: readonly (Holder | undefined)[];
}

const CODED_LIMIT_BYTES = 64 * 1024 * 1024;
const MAX_STRIPES_UNDER_WAY = 256;
const ATTEMPTS = 3;
/** A copy of this process may have used many draws in a row. */
const MAX_TAKEN_DRAWS = 64;
const VERIFY_EVERY_MS = 10_000;

/** The incarnation that took a unit, null if none did, or `taken` if another's object has its name. */
type PutResult = number | null | 'taken';

export interface Heads {
  /** Has a head announce more draws. */
  announce(): Promise<void>;
  /** Throws unless the stores' newest head is this process's own. */
  verify(): Promise<void>;
}

/** Writes stripes to the pool. */
export class Scatter {
  readonly batch: Batch;
  decoyBytes = 0;
  private codedStripes = 0;
  private takenNames = 0;
  /** By the wall clock, which jumps when a machine is resumed. */
  private verifiedMs = 0;
  private verifying: Promise<void> | null = null;
  private readonly room = new Signal();
  private readonly settlements = new Signal();

  constructor(
    private readonly context: Context,
    private readonly draws: Draws,
    private readonly claims: Claims,
    private readonly ballast: Pick<Ballast, 'beforeGrowth' | 'urgently'>,
    private readonly heads: Heads,
  ) {
    this.batch = new Batch(context.world, context.guards.batchStripes, context.guards.batchWaitMs);
  }

  /**
   * Stores a stripe durably, then calls `record`, which must put the placement into the key-list or
   * discard it before it returns. Rejects with kind `offline` or `full` if too few units could be stored.
   */
  async put<T>(shipment: Shipment, record: (placement: Placement) => T): Promise<T> {
    const { context, draws } = this;
    const needed = Math.max(shipment.minUnits ?? 0, quorumOf(shipment.copies ? context.coding : shipment.geometry));
    const laying = shipment.usesReserve ? undefined : this.ballast.beforeGrowth();
    if (laying) await laying;
    const doubted = shipment.usesReserve ? [] : this.fullByEstimate(shipment);
    if (doubted.length > 0) await Promise.all(doubted.map((holder) => context.pool.probe(holder)));
    const { takenNames } = this;
    const attempts = (): number => ATTEMPTS + Math.min(MAX_TAKEN_DRAWS, this.takenNames - takenNames);
    for (let attempt = 1; attempt <= attempts() && this.domainsFor(shipment) >= needed; attempt++) {
      const isStale = Math.abs(context.world.nowMs() - this.verifiedMs) > VERIFY_EVERY_MS;
      const wasIdle = draws.settled && !shipment.continues;
      if (wasIdle || isStale || this.takenNames > takenNames) await this.verifyHeads();
      const { draw, chainSeed } = await this.takeTurn(shipment.geometry);
      if (!shipment.admitted) this.claims.unpromised.begun++;
      try {
        const placement = await this.store(shipment, draw, chainSeed, needed);
        if (heldUnits(placement) >= needed) {
          if (!shipment.copies) this.noteCoding(placement);
          return record(placement);
        }
        context.discard(placement, NEVER_NAMED);
      } finally {
        if (!shipment.admitted) this.claims.unpromised.ended++;
        draws.settle(draw);
        this.settlements.wake();
      }
    }
    const lacksOnlyRoom =
      !shipment.copies && context.pool.writableDomains() >= needed && this.domainsFor(shipment) < needed;
    throw this.tooFew(needed, lacksOnlyRoom);
  }

  /**
   * Puts units that a stripe lacks, under the names and keys that they always had, and returns the links that are
   * now durable. `plain` must be the stripe's own bytes: the same key then seals the same payload.
   */
  async fillIn(stripe: Stripe, plain: Buffer, holders: ReadonlyMap<number, Holder>): Promise<number[]> {
    const shipment = { plain, locationKey: stripe.locationKey, geometry: this.context.geometryOf(stripe) };
    const [units, tokens] = [await this.encode(shipment, stripe.iv as Buffer, stripe.n), tokensOf(stripe)];
    const filled = [...holders].map(async ([link, holder]) => {
      const isWanted = this.context.keyList.stripes.get(stripe.id)?.draw === stripe.draw;
      const incarnation = isWanted
        ? await this.putUnit(holder, tokens[link] as Token, units[link] as Buffer, { replaces: true })
        : null;
      return typeof incarnation !== 'number'
        ? []
        : holder.flush(incarnation).then(
            () => [link],
            () => [],
          );
    });
    return (await Promise.all(filled)).flat();
  }

  /** Whether a move could put a unit on it now. */
  hasRoom(holder: Holder): boolean {
    return this.takes(holder, {});
  }

  /** Waits for every stripe that is under way now. */
  async settled(): Promise<void> {
    for (const { next } = this.draws; this.draws.floor < next; ) await this.batch.hurrying(this.settlements.wait());
  }

  tooFew(needed: number, lacksOnlyRoom = false): ScarfsError {
    const { pool } = this.context;
    const taking = [...pool.holders.values()].filter(({ takesRecords }) => takesRecords);
    const why = pool.describeTrouble();
    if (
      pool.countDomains(taking) >= needed &&
      (lacksOnlyRoom || why === '' || taking.some(({ trouble }) => trouble?.state === 'full'))
    ) {
      return new ScarfsError('full', `The pool is full${why && ` (${why})`}. Delete files, or add or enlarge stores.`);
    }
    return new ScarfsError(
      'offline',
      `Writing needs ${needed} store${needed === 1 ? '' : 's'}, and ${pool.writableDomains()} take writes (${why}). Bring them back, or add others.`,
    );
  }

  /** A process that is resumed from a memory image still holds draws that its other self has used since. */
  private verifyHeads(): Promise<void> {
    this.verifying ??= this.heads
      .verify()
      .then(() => {
        this.verifiedMs = this.context.world.nowMs();
      })
      .finally(() => (this.verifying = null));
    return this.verifying;
  }

  /** Asked before a draw is spent, since announcing more draws takes room too. */
  private domainsFor(shipment: Shipment): number {
    const { pool } = this.context;
    const holders = shipment.copies ?? [...pool.holders.values()].filter((holder) => pool.isStaying(holder));
    return pool.countDomains(holders.flatMap((holder) => (holder && this.takes(holder, shipment) ? [holder] : [])));
  }

  private fullByEstimate(standing: Standing): Holder[] {
    return [...this.context.pool.holders.values()].filter(
      (holder) => holder.writable && holder.spaceIsEstimated && !this.takes(holder, standing),
    );
  }

  private takes(holder: Holder, standing: Standing): boolean {
    if (standing.usesReserve) return holder.takesRecords;
    return holder.writable && this.claims.hasRoom(holder, this.context.coding.unitSizeBytes, standing);
  }

  /** A stripe that was begun before a change of k or n may land after the recoding has ended. */
  private noteCoding({ k, n }: Placement): void {
    const { keyList, coding } = this.context;
    if (!coding.recoding && (k !== coding.k || n !== coding.n))
      keyList.settings.set('coding', { ...coding, recoding: true });
  }

  /** Waits for memory to code a stripe in, and for a draw. `store` gives the memory back. */
  private async takeTurn({ n, unitSizeBytes }: Geometry): Promise<{ draw: number; chainSeed: Buffer }> {
    const links = n + this.context.guards.decoys;
    const limit = Math.min(MAX_STRIPES_UNDER_WAY, Math.ceil(CODED_LIMIT_BYTES / (links * unitSizeBytes)));
    for (;;) {
      if (this.codedStripes >= limit) {
        if (limit < this.context.guards.batchStripes) this.context.world.after(1, () => this.batch.release());
        await this.room.wait();
        continue;
      }
      const taken = this.draws.take(links);
      if (!taken) {
        await this.heads.announce();
        continue;
      }
      this.codedStripes++;
      // If this fails, the one who finds no draw left hears why.
      if (this.draws.wantsAnnouncing) this.heads.announce().catch(() => undefined);
      return taken;
    }
  }

  private async store(shipment: Shipment, draw: number, chainSeed: Buffer, needed: number): Promise<Placement> {
    const { context } = this;
    const { geometry, copies } = shipment;
    const locationKey = copies ? shipment.locationKey : stripeKey(shipment.locationKey, context.world.randomBytes(32));
    const { k, n } = geometry;
    const iv = maskWithLocationKey(locationKey, chainSeed);
    const tokens = tokenChain(chainSeed, n + context.guards.decoys);
    let holders: (Holder | undefined)[];
    let puts: PutResult[];
    const releases = new Map<number, () => void>();
    const release = (link: number): void => {
      releases.get(link)?.();
      releases.delete(link);
    };
    try {
      const isTight = shipment.usesReserve && context.pool.hasFullHolder;
      const vacancies: Vacancies = {
        precedence: this.claims.precedence(context.pool, geometry),
        takes: (holder, forDecoy) =>
          forDecoy ? !holder.refusals.put && !isTight && this.takes(holder, {}) : this.takes(holder, shipment),
        take: (holder, link) => releases.set(link, this.claims.claim(holder, geometry.unitSizeBytes)),
      };
      holders = copies
        ? withDecoys(chainSeed, tokens, n, copies, vacancies)
        : await place(context.pool, chainSeed, tokens, n, vacancies);
      if (holders.slice(0, n).filter(Boolean).length < needed) return { k, n, locationKey, iv, draw, holders: [] };
      const units = await this.encode({ ...shipment, locationKey }, iv, tokens.length);
      if (shipment.isShared) context.keyList.digests.note(iv, units.slice(0, n));
      const requests = holders.map(
        (holder, link) => () =>
          this.putUnit(holder, tokens[link] as Token, units[link] as Buffer, link < n ? shipment : {}).finally(() =>
            release(link),
          ),
      );
      puts = await Promise.all(this.batch.add(requests));
    } finally {
      for (const link of releases.keys()) release(link);
      this.codedStripes--;
      this.room.wake();
    }
    const ids = holders.map(async (holder, link) => {
      const incarnation = puts[link] ?? null;
      if (!holder || incarnation === 'taken') return 0;
      if (incarnation === null) return -holder.id;
      return holder.flush(incarnation).then(
        () => holder.id,
        () => -holder.id,
      );
    });
    return { k, n, locationKey, iv, draw, holders: await Promise.all(ids) };
  }

  private async encode({ plain, locationKey, geometry }: Shipment, iv: Buffer, links: number): Promise<Buffer[]> {
    const units = Array.from({ length: links }, () => this.context.unitBuffers.take());
    const keys = units.map((_, link) => unitKey(locationKey, iv, geometry, link));
    const coding = codec.encode(geometry, plain, keys.slice(0, geometry.n), units.slice(0, geometry.n));
    // A decoy is a sealed unit of zeros, which is quicker to make than as many random bytes.
    const decoys = units.slice(geometry.n).map((unit, index) => {
      this.decoyBytes += unit.length;
      return codec.encode({ ...geometry, k: 1, n: 1 }, Buffer.alloc(0), [keys[geometry.n + index] as Buffer], [unit]);
    });
    await Promise.all([coding, ...decoys]);
    return units;
  }

  private async putUnit(
    holder: Holder | undefined,
    token: Token,
    unit: Buffer,
    terms: Pick<Shipment, 'usesReserve' | 'sparesBallast'> & { replaces?: boolean },
  ): Promise<PutResult> {
    try {
      const incarnation = holder?.incarnation ?? null;
      const isUrgent = terms.usesReserve && !terms.sparesBallast;
      if (holder && (!holder.takesRecords || (holder.starved && !isUrgent))) return null;
      const put = async (one: Holder): Promise<boolean> =>
        terms.replaces ? one.put(token, unit).then(() => true) : one.putNew(token, unit);
      const isPut =
        !holder || (await (isUrgent ? this.ballast.urgently(holder, 'stripe', () => put(holder)) : put(holder)));
      this.context.unitBuffers.give(unit);
      if (!isPut) this.takenNames++;
      return isPut ? incarnation : 'taken';
    } catch {
      return null;
    }
  }
}
