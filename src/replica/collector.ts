import { ANYWHERE, type GarbageRow } from '../keylist/queues.js';
import type { Stripe } from '../keylist/stripes.js';
import { quorumOf } from '../pool/coding.js';
import type { Holder } from '../pool/holder.js';
import { ignoreStoreError } from '../pool/holder.js';
import { type Context, tokensOf } from '../stripes/context.js';
import { Serial } from '../turns.js';
import type { Publisher } from './publisher.js';

const BATCH_UNITS = 1000;
/** A member of a swarm that stays away this long is taken to have left for good. */
const MEMBER_PATIENCE_MS = 30 * 24 * 3600 * 1000;

/** The only place where the units of stripes are deleted. */
export class Collector {
  private readonly turns = new Serial();

  constructor(
    private readonly context: Context,
    private readonly publisher: Publisher,
  ) {}

  /** Deletes what no head in the pool needs, if its random delay ends by `byMs`. */
  run(byMs: number): Promise<void> {
    return this.turns.run(async () => {
      const { pool, keyList, coding } = this.context;
      const { publisher } = this;
      if (!publisher.upToDate || keyList.state.get('checkpointDue')) return;
      const cut = Math.min(publisher.watch.confirmed.cut, keyList.shares.lastReleasedCut());
      const due = (holder: number): GarbageRow[] => keyList.garbage.due(holder, cut, byMs, BATCH_UNITS);
      this.forgetHopeless(cut);
      const owing = keyList.garbage
        .holders()
        .filter((id) => (id === ANYWHERE || takesDeletes(pool.holders.get(id))) && due(id).length > 0);
      if (owing.length === 0) return;
      await publisher.verify();
      if (keyList.state.get('checkpointDue') || pool.countDomains(publisher.pinned()) < quorumOf(coding)) return;
      for (let rows = due(ANYWHERE); rows.length > 0 && !publisher.superseded; rows = due(ANYWHERE))
        await this.deleteAnywhere(rows);
      await Promise.all(
        [...pool.holders.values()].map(async (holder) => {
          for (let rows = due(holder.id); rows.length > 0 && (await this.delete(holder, rows)); rows = due(holder.id)) {
            for (const row of rows) keyList.garbage.remove(row);
          }
        }),
      );
    });
  }

  /** Deletes now, as far as the holders answer, the units of stripes that no head has ever named. */
  deleteUnpublished(stripes: readonly Stripe[]): Promise<void> {
    return this.turns.run(async () => {
      await this.publisher.verify();
      const units = stripes.flatMap((stripe) =>
        tokensOf(stripe).map((token, link) => ({ token, holder: Math.abs(stripe.holders[link] ?? 0) })),
      );
      await Promise.all(
        [...this.context.pool.holders.values()].map(async (holder) => {
          const held = units.filter((unit) => unit.holder === holder.id);
          while (held.length > 0) await this.delete(holder, held.splice(0, BATCH_UNITS));
        }),
      );
    });
  }

  idle(): Promise<void> {
    return this.turns.idle();
  }

  /** A holder that cannot delete now is owed the deletion. */
  private async deleteAnywhere(rows: readonly GarbageRow[]): Promise<void> {
    const { pool, keyList } = this.context;
    await Promise.all(
      [...pool.holders.values()].map(async (holder) => {
        if (!(await this.delete(holder, rows))) for (const row of rows) keyList.garbage.assign(row, holder.id);
      }),
    );
    for (const row of rows) keyList.garbage.remove(row);
  }

  private async delete(holder: Holder, rows: readonly Pick<GarbageRow, 'token'>[]): Promise<boolean> {
    if (!takesDeletes(holder) || this.publisher.superseded) return false;
    const { incarnation } = holder;
    try {
      await holder.delete(rows.map(({ token }) => token));
      await holder.flush(incarnation);
      return true;
    } catch (error) {
      ignoreStoreError(error);
      return false;
    }
  }

  private forgetHopeless(cut: number): void {
    const { pool, keyList, world } = this.context;
    for (const id of keyList.garbage.holders()) {
      const holder = pool.holders.get(id);
      if (id === ANYWHERE || (holder && (holder.member === null || holder.readable))) continue;
      const byMs = holder ? world.nowMs() - MEMBER_PATIENCE_MS : Number.MAX_SAFE_INTEGER;
      for (const row of keyList.garbage.due(id, cut, byMs, 10 * BATCH_UNITS)) keyList.garbage.remove(row);
    }
  }
}

function takesDeletes(holder: Holder | undefined): boolean {
  return holder?.state === 'online' || holder?.state === 'full';
}
