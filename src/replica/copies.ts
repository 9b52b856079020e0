import { MAX_UNITS } from '../codec/codec.js';
import type { Holder } from '../pool/holder.js';
import type { Context } from '../stripes/context.js';
import type { Cut } from './head.js';

/** Which keepers hold a whole copy of the replica, and so what each of them may delete. */
export class Copies {
  private last: { changes: number; segments: Cut['segments']; holders: Set<number> | null } | null = null;

  constructor(private readonly context: Context) {}

  /** The keepers that are to have one. */
  bearers(): Holder[] {
    const { pool } = this.context;
    return pool
      .keepers()
      .filter((holder) => pool.isStaying(holder))
      .slice(0, MAX_UNITS);
  }

  /** Segments that an earlier scarfs coded across the stores are left to the census. */
  has(holder: Holder, { segments }: Pick<Cut, 'segments'>): boolean {
    const { stripes } = this.context.keyList;
    if (this.last?.changes !== stripes.replicaChanges || this.last.segments !== segments)
      this.last = { changes: stripes.replicaChanges, segments, holders: this.holdersOf(segments) };
    return this.last.holders?.has(holder.id) ?? true;
  }

  lacking(cut: Cut): Holder[] {
    return this.bearers().filter((holder) => !this.has(holder, cut));
  }

  /** The holder has this head and all that it names, so it can do without what older ones need. */
  noteWhole({ id }: Holder, generation: number, cut: number): void {
    const { state } = this.context.keyList;
    this.last = null;
    state.set('whole', { ...state.get('whole'), [id]: [generation, cut] });
  }

  /** For a holder that may have lost anything. The heads that it has stay until it has a whole copy again. */
  distrust(holder: Holder, generation: number): void {
    const { stripes } = this.context.keyList;
    for (const stripe of [...stripes.ofReplica()])
      stripes.put({ ...stripe, holders: stripe.holders.map((id) => (id === holder.id ? -id : id)) });
    this.noteWhole(holder, generation, 0);
  }

  /** The newest head that the holder could be recovered from by itself. Undefined if it is to have none. */
  newestOn(holder: Holder): { generation: number; cut: number } | undefined {
    const [generation, cut] = this.context.keyList.state.get('whole')?.[holder.id] ?? [Number.POSITIVE_INFINITY, 0];
    return this.bearers().includes(holder) ? { generation, cut } : undefined;
  }

  /** Null if there is nothing to lack. */
  private holdersOf(segments: Cut['segments']): Set<number> | null {
    const copied = segments.filter(({ copies }) => copies);
    if (copied.length === 0) return null;
    const stripes = [...this.context.keyList.stripes.ofReplica()].filter(({ owner }) =>
      copied.some(({ id }) => id === owner),
    );
    const ids = [...this.context.pool.holders.keys()];
    // A checkpoint that is under way has given up the rows already.
    const hasRows = copied.every(({ id }) => stripes.some(({ owner }) => owner === id));
    const wasWhole = (id: number): boolean => (this.context.keyList.state.get('whole')?.[id]?.[1] ?? 0) > 0;
    const has = (id: number): boolean =>
      copied.every(({ copies }) => copies?.holders.includes(id)) &&
      (hasRows ? stripes.every(({ holders, n }) => holders.slice(0, n).includes(id)) : wasWhole(id));
    return new Set(ids.filter(has));
  }
}
