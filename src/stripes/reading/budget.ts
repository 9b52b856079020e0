import type { Placement } from '../../keylist/stripes.js';
import type { Context } from '../context.js';

const DAY_MS = 24 * 3600 * 1000;

/** Counts what rekeying has cost each store today (UTC), so that it cannot run up a bill. */
export class Budget {
  constructor(private readonly context: Context) {}

  usedBytes(storeId: string): number {
    const budget = this.context.keyList.state.get('budget');
    return budget?.day === this.today() ? (budget.usedBytes[storeId] ?? 0) : 0;
  }

  get exhausted(): boolean {
    return this.worstCase().some(({ id, bytes, limitBytes }) => this.usedBytes(id) + bytes > limitBytes);
  }

  /** Sets aside the most that one move can cost, or returns null. Call the result with what it did read and write. */
  reserve(): ((touched: readonly Placement[]) => void) | null {
    if (this.exhausted) return null;
    const { pool, coding } = this.context;
    const reserved = this.worstCase();
    for (const { id, bytes } of reserved) this.charge(id, bytes);
    return (touched) => {
      const stores = touched.flatMap(({ holders }) =>
        holders.map((id) => pool.holders.get(Math.abs(id))?.site.storeId),
      );
      for (const { id, bytes } of reserved)
        this.charge(id, stores.filter((one) => one === id).length * coding.unitSizeBytes - bytes);
    };
  }

  private worstCase(): { id: string; bytes: number; limitBytes: number }[] {
    const { pool, coding, guards } = this.context;
    return [...pool.stores.values()].flatMap(({ id, entry, isSwarm }) => {
      const bytes = 2 * ((isSwarm ? coding.n : 1) + guards.decoys) * coding.unitSizeBytes;
      return entry.budgetBytesPerDay === undefined ? [] : [{ id, bytes, limitBytes: entry.budgetBytesPerDay }];
    });
  }

  private charge(storeId: string, bytes: number): void {
    const { state } = this.context.keyList;
    const before = state.get('budget');
    const day = this.today();
    const usedBytes = {
      ...(before?.day === day && before.usedBytes),
      [storeId]: Math.max(0, this.usedBytes(storeId) + bytes),
    };
    state.set('budget', { day, usedBytes });
  }

  private today(): number {
    return Math.floor(this.context.clockMs() / DAY_MS);
  }
}
