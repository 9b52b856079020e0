import { codec } from '../../codec/select.js';
import { lostFromJournal } from '../../home/journal.js';
import type { Extent } from '../../keylist/extents.js';
import { Role } from '../../keylist/stripes.js';
import type { Context } from '../context.js';
import type { Backlog } from '../writing/backlog.js';
import type { StripeCache } from './cache.js';
import type { Marks } from './marks.js';
import { PackAhead } from './pack-ahead.js';

/** Reads extents for the user, from the backlog or the pool, and marks the stripes that it fetches. */
export class ExtentReader {
  private readonly packAhead: PackAhead;

  constructor(
    private readonly context: Context,
    private readonly backlog: Backlog,
    private readonly cache: StripeCache,
    /** Null for a reader whose reads move nothing. Mixing would move other stripes, so it gets none. */
    private readonly marks: Marks | null,
  ) {
    this.packAhead = new PackAhead(context, ({ id, sizeBytes }) =>
      this.readAhead({ stripe: id, at: 0, length: sizeBytes }),
    );
  }

  /** Whether what is read moves. */
  get marksReads(): boolean {
    return this.marks?.onAccess ?? false;
  }

  unmarked(): ExtentReader {
    return new ExtentReader(this.context, this.backlog, this.cache, null);
  }

  /** Fills `into` with the bytes of an extent of that length. Undefined if nothing had to be waited for. */
  read({ stripe: id, at, pieceKey, skipBytes }: Extent, into: Buffer): Promise<unknown> | undefined {
    const unmask = (): undefined => void (pieceKey && codec.mask(pieceKey, skipBytes, into, into));
    if (this.backlog.read(id, at, into)) return unmask();
    const stripe = this.context.keyList.stripes.get(id);
    if (!stripe?.iv) throw lostFromJournal();
    this.marks?.noteRead(id);
    const reading = this.cache.read(stripe, at, into, this.marks !== null);
    if (stripe.role === Role.pack) this.packAhead.noteRead(stripe, at);
    return reading?.then(unmask) ?? unmask();
  }

  readAhead({ stripe: id, at, length }: Pick<Extent, 'stripe' | 'at' | 'length'>): void {
    const stripe = this.context.keyList.stripes.get(id);
    if (!stripe?.iv) return;
    this.marks?.noteRead(id);
    this.cache.prefetch(stripe, at, length, this.marks !== null);
  }
}
