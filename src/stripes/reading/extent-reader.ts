import { LRUCache } from 'lru-cache';
import { MAX_FRAME_BYTES, openFrame } from '../../codec/chunking/frames.js';
import { codec } from '../../codec/select.js';
import { lostFromJournal } from '../../home/journal.js';
import { type Extent, offsetOf, type Stored, sourceOf, storedBytes } from '../../keylist/extent.js';
import { Role } from '../../keylist/stripes.js';
import type { Context } from '../context.js';
import type { Backlog } from '../writing/backlog.js';
import type { StripeCache } from './cache.js';
import type { Marks } from './marks.js';
import { PackAhead } from './pack-ahead.js';

const FRAME_CACHE_BYTES = 16 * 1024 * 1024;

/** Reads extents for the user, from the backlog or the pool, and marks the stripes that it fetches. */
export class ExtentReader {
  private readonly packAhead: PackAhead;
  /** Those that were read in part. */
  private readonly frames = new LRUCache<string, { iv: Buffer; drops: number; plain: Buffer }>({
    maxSize: FRAME_CACHE_BYTES,
    sizeCalculation: ({ plain }) => Math.max(plain.length, Buffer.poolSize),
  });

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
  read(extent: Extent, into: Buffer): Promise<unknown> | undefined {
    if (!extent.frameBytes) return this.readStored(extent, into);
    const [source, from, plainBytes] = [sourceOf(extent), offsetOf(extent), extent.plainBytes ?? 0];
    if (from + into.length > plainBytes || extent.frameBytes > plainBytes || plainBytes > MAX_FRAME_BYTES)
      throw lostFromJournal();
    const { iv } = this.context.keyList.stripes.get(extent.stripe) ?? {};
    const known = this.frames.get(source);
    if (known && iv?.equals(known.iv) && known.drops === this.cache.drops) {
      this.marks?.noteRead(extent.stripe);
      return void known.plain.copy(into, 0, from, from + into.length);
    }
    const frame = Buffer.allocUnsafe(extent.frameBytes);
    const open = (): undefined => {
      const plain = openFrame(frame, plainBytes, into);
      if (plain === into) return;
      plain.copy(into, 0, from, from + into.length);
      if (iv) this.frames.set(source, { iv, drops: this.cache.drops, plain });
    };
    return this.readStored(extent, frame)?.then(open) ?? open();
  }

  readAhead(extent: Stored & { stripe: number }): void {
    const stripe = this.context.keyList.stripes.get(extent.stripe);
    if (!stripe?.iv) return;
    this.marks?.noteRead(stripe.id);
    this.cache.prefetch(stripe, extent.at, storedBytes(extent), this.marks !== null);
  }

  private readStored({ stripe: id, at, pieceKey, skipBytes }: Extent, into: Buffer): Promise<unknown> | undefined {
    const unmask = (): undefined => void (pieceKey && codec.mask(pieceKey, skipBytes, into, into));
    if (this.backlog.read(id, at, into)) return unmask();
    const stripe = this.context.keyList.stripes.get(id);
    if (!stripe?.iv) throw lostFromJournal();
    this.marks?.noteRead(id);
    const reading = this.cache.read(stripe, at, into, this.marks !== null);
    if (stripe.role === Role.pack) this.packAhead.noteRead(stripe, at);
    return reading?.then(unmask) ?? unmask();
  }
}
