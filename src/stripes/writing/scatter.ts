import type { Token } from '../../../stores/store.js';
import type { Geometry } from '../../codec/codec.js';
import { maskWithLocationKey, tokenChain, unitKey } from '../../codec/keys.js';
import { codec } from '../../codec/select.js';
import { ScarfsError } from '../../errors.js';
import { Batch } from '../../guards/batch.js';
import { heldUnits, type Placement } from '../../keylist/stripes.js';
import type { Claims, Standing } from '../../pool/claims.js';
import { quorumOf } from '../../pool/coding.js';
import type { Holder } from '../../pool/holder.js';
import { place } from '../../pool/placement.js';
import { Signal } from '../../turns.js';
import type { Context } from '../context.js';
import type { Draws } from '../draws.js';

export interface Shipment extends Standing {
  /** Left alone until the promise settles. */
  readonly plain: Buffer;
  readonly locationKey: Buffer;
  readonly geometry: Geometry;
  /** More than the quorum, for a move that must not lose units. */
  readonly minUnits?: number;
}

const CODED_LIMIT_BYTES = 64 * 1024 * 1024;
const MAX_STRIPES_UNDER_WAY = 256;
const ATTEMPTS = 3;

/** Writes stripes to the pool. */
export class Scatter {
  readonly batch: Batch;
  decoyBytes = 0;
  private codedStripes = 0;
  private readonly room = new Signal();
  private readonly settlements = new Signal();

  constructor(
    private readonly context: Context,
    private readonly draws: Draws,
    private readonly claims: Claims,
    /** Has a head announce more draws. */
    private readonly announce: () => Promise<void>,
  ) {
    this.batch = new Batch(context.world, context.guards.batchStripes, context.guards.batchWaitMs);
  }

  /**
   * Stores a stripe durably, then calls `record`, which must put the placement into the key-list or
   * discard it before it returns. Rejects with kind `offline` or `full` if too few units could be stored.
   */
  async put<T>(shipment: Shipment, record: (placement: Placement) => T): Promise<T> {
    const { context, draws } = this;
    const needed = Math.max(shipment.minUnits ?? 0, quorumOf(shipment.geometry));
    for (let attempt = 1; attempt <= ATTEMPTS && this.domainsFor(shipment) >= needed; attempt++) {
      const { draw, chainSeed } = await this.takeTurn(shipment.geometry);
      if (!shipment.admitted) this.claims.unpromised.begun++;
      try {
        const placement = await this.store(shipment, draw, chainSeed, needed);
        if (heldUnits(placement) >= needed) {
          this.noteCoding(placement);
          return record(placement);
        }
        context.discard(placement);
      } finally {
        if (!shipment.admitted) this.claims.unpromised.ended++;
        draws.settle(draw);
        this.settlements.wake();
      }
    }
    throw this.tooFew(needed);
  }

  /** Waits for every stripe that is under way now. */
  async settled(): Promise<void> {
    for (const { next } = this.draws; this.draws.floor < next; ) await this.batch.hurrying(this.settlements.wait());
  }

  tooFew(needed: number): ScarfsError {
    const { pool } = this.context;
    const answering = pool.countDomains(
      [...pool.holders.values()].filter(({ state }) => state === 'online' || state === 'full'),
    );
    const why = pool.describeTrouble();
    if (answering >= needed && (why === '' || [...pool.holders.values()].some(({ state }) => state === 'full'))) {
      return new ScarfsError('full', `The pool is full${why && ` (${why})`}. Delete files, or add or enlarge stores.`);
    }
    return new ScarfsError(
      'offline',
      `Writing needs ${needed} stores, and ${pool.writableDomains()} take writes (${why}). Bring them back, or add others.`,
    );
  }

  /** Asked before a draw is spent, since announcing more draws takes room too. */
  private domainsFor(shipment: Shipment): number {
    return this.context.pool.writableDomains((holder) =>
      this.claims.hasRoom(holder, shipment.geometry.unitSizeBytes, shipment),
    );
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
        await this.announce();
        continue;
      }
      this.codedStripes++;
      // If this fails, the one who finds no draw left hears why.
      if (this.draws.wantsAnnouncing) this.announce().catch(() => undefined);
      return taken;
    }
  }

  private async store(shipment: Shipment, draw: number, chainSeed: Buffer, needed: number): Promise<Placement> {
    const { context } = this;
    const { locationKey, geometry } = shipment;
    const { k, n } = geometry;
    const iv = maskWithLocationKey(locationKey, chainSeed);
    const tokens = tokenChain(chainSeed, n + context.guards.decoys);
    let holders: (Holder | undefined)[];
    let puts: (number | null)[];
    const releases = new Map<number, () => void>();
    const release = (link: number): void => {
      releases.get(link)?.();
      releases.delete(link);
    };
    try {
      holders = await place(context.pool, chainSeed, tokens, n, {
        hasRoom: (holder, forDecoy) => this.claims.hasRoom(holder, geometry.unitSizeBytes, forDecoy ? {} : shipment),
        take: (holder, link) => releases.set(link, this.claims.claim(holder, geometry.unitSizeBytes)),
      });
      if (holders.slice(0, n).filter(Boolean).length < needed) return { k, n, locationKey, iv, draw, holders: [] };
      const units = await this.encode(shipment, iv, tokens.length);
      const requests = holders.map(
        (holder, link) => () =>
          this.putUnit(holder, tokens[link] as Token, units[link] as Buffer).finally(() => release(link)),
      );
      puts = await Promise.all(this.batch.add(requests));
    } finally {
      for (const link of releases.keys()) release(link);
      this.codedStripes--;
      this.room.wake();
    }
    const ids = holders.map(async (holder, link) => {
      const incarnation = puts[link] ?? null;
      if (!holder) return 0;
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

  /** The incarnation that took the unit, or null. */
  private async putUnit(holder: Holder | undefined, token: Token, unit: Buffer): Promise<number | null> {
    try {
      const incarnation = holder?.incarnation ?? null;
      await holder?.put(token, unit);
      this.context.unitBuffers.give(unit);
      return incarnation;
    } catch {
      return null;
    }
  }
}
