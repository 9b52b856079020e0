import type { Piece } from '../../chunks/pieces.js';
import { openFrame } from '../../codec/chunking/frames.js';
import { type Extent, type ExtentRow, endOf, offsetOf, type Run } from '../../keylist/extent.js';
import { isStream } from '../../keylist/shares.js';
import type { Stripe } from '../../keylist/stripes.js';
import type { Context } from '../../stripes/context.js';
import type { StripeCache } from '../../stripes/reading/cache.js';
import { findShared } from '../../stripes/shared-chunks.js';
import { inParallel } from '../../turns.js';
import type { Part } from './parts.js';

/** Frames may hold a thousand times their size, so they are opened a little at a time. */
const STEP_BYTES = 4 * 1024 * 1024;

interface Opened extends Run {
  readonly ino: number;
  /** False for bytes that stay in the chunk that they have. */
  readonly isChunk: boolean;
}

/** Bytes that follow each other in a file, and have yet to be cut into chunks. */
interface Loose {
  start: number;
  last: ExtentRow;
  buffers: Buffer[];
  sizeBytes: number;
  /** Where those end that must move. The others move only to complete a chunk. */
  dueEnd: number;
}

/** Says that the bytes at `start` are the same as those at `original`. */
export interface Repeat {
  readonly start: number;
  readonly original: number;
  readonly length: number;
}

export function isOutdated({ chunker }: Context, { level, owner }: Stripe): boolean {
  return !isStream(owner) && (level ?? -1) < (chunker.moveLevel ?? -1);
}

/** Works out what is to be stored for a repack's parts, which it is given in order. Offsets are their positions. */
export class Reshaper {
  /** By inode. */
  readonly pieces = new Map<number, Piece[]>();
  readonly repeats: Repeat[] = [];
  private opened: Opened[] = [];
  private openedBytes = 0;
  private loose: Loose | null = null;
  private lastFrame: { stored: Buffer; plain: Buffer } | null = null;
  private readonly firstByName = new Map<string, number>();
  /** By stripe that has been fetched: its draw if it was sound, or else null. */
  private readonly checked = new Map<number, number | null>();

  constructor(
    private readonly context: Context,
    private readonly cache: Pick<StripeCache, 'isSound'>,
    private readonly sources: ReadonlyMap<number, Stripe>,
    private readonly rechunks: boolean,
    /** Must point extents to these at once. They are sorted. */
    private readonly onShared: (extents: readonly Extent[]) => void,
  ) {}

  /** `stored` is the part's bytes or their frame, unmasked. Of a sequel, no more is taken than completes a chunk. */
  async add({ from, position: start }: Part, stored: Buffer, isSequel: boolean): Promise<void> {
    const { context, loose } = this;
    const { ino } = from;
    const isWanted = context.chunker.isOn && !isStream(ino);
    const isStale = isWanted && (this.rechunks || isOutdated(context, this.sources.get(from.stripe) as Stripe));
    const isFinished = from.frameBytes ? from.length === from.plainBytes : !isWanted || Boolean(from.chunk);
    const isLoose = isWanted && (isStale || !isFinished) && (this.rechunks || !from.chunk);
    const isNext =
      loose?.last.ino === ino && endOf(loose.last) === from.start && loose.start + loose.sizeBytes === start;
    if (!(isLoose && isNext)) this.cut(true);
    if (isSequel && !this.loose) return;
    if (isFinished && !isStale) this.keep(ino, { start, bytes: stored, plainBytes: from.frameBytes && from.length });
    else if (!isLoose) this.open({ ino, start, bytes: this.plainOf(from, stored), isChunk: false });
    else {
      this.loose ??= { start, last: from, buffers: [], sizeBytes: 0, dueEnd: start };
      this.loose.buffers.push(this.plainOf(from, stored));
      this.loose.last = from;
      this.loose.sizeBytes += from.length;
      if (!isSequel) this.loose.dueEnd = start + from.length;
      if (this.loose.sizeBytes >= STEP_BYTES) this.cut(false);
    }
    if (this.openedBytes >= STEP_BYTES) await this.step();
  }

  async finish(): Promise<void> {
    this.cut(true);
    await this.step();
    for (const pieces of this.pieces.values()) pieces.sort((a, b) => a.start - b.start);
  }

  private plainOf(from: ExtentRow, stored: Buffer): Buffer {
    if (!from.frameBytes) return stored;
    if (this.lastFrame?.stored !== stored) this.lastFrame = { stored, plain: openFrame(stored, from.plainBytes ?? 0) };
    return Buffer.from(this.lastFrame.plain.subarray(offsetOf(from), offsetOf(from) + from.length));
  }

  private keep(ino: number, piece: Piece): void {
    if (!this.pieces.get(ino)?.push(piece)) this.pieces.set(ino, [piece]);
  }

  private open(opened: Opened): void {
    this.opened.push(opened);
    this.openedBytes += opened.bytes.length;
  }

  private cut(isEnd: boolean): void {
    const { loose } = this;
    if (!loose) return;
    let rest = Buffer.concat(loose.buffers);
    while (loose.start < loose.dueEnd) {
      const length = this.context.chunker.cut(rest) || (isEnd ? rest.length : 0);
      if (length === 0) break;
      this.open({
        ino: loose.last.ino,
        start: loose.start,
        bytes: Buffer.from(rest.subarray(0, length)),
        isChunk: true,
      });
      loose.start += length;
      rest = rest.subarray(length);
    }
    this.loose = isEnd ? null : { ...loose, buffers: [rest], sizeBytes: rest.length };
  }

  /** Bytes that have just been read are given up only for a copy that has been read too. */
  private async checkTwins(
    opened: readonly Opened[],
    names: readonly (Buffer | null | undefined)[],
    fits: (stripe: Stripe) => boolean,
  ): Promise<void> {
    const { context, checked } = this;
    const twins = opened.flatMap(({ ino, start, bytes }, index) => {
      const name = names[index];
      return (name && findShared(context, { name, start, sizeBytes: bytes.length }, ino, fits)) ?? [];
    });
    await inParallel(new Set(twins.map(({ stripe }) => stripe)), 8, async (id) => {
      const stripe = checked.has(id) ? undefined : context.keyList.stripes.get(id);
      if (stripe) checked.set(id, (await this.cache.isSound(stripe)) ? stripe.draw : null);
    });
  }

  private async step(): Promise<void> {
    const { context, opened } = this;
    const { chunker, coding } = context;
    [this.opened, this.openedBytes] = [[], 0];
    const names = await chunker.nameAll(opened.map(({ bytes, isChunk }) => (isChunk ? bytes : Buffer.alloc(0))));
    // What is shared with a stripe of this repack moves on with it. Bytes that are cut anew would find themselves.
    const fits = ({ id, iv, k, n }: Stripe): boolean =>
      iv !== null && !(this.rechunks && this.sources.has(id)) && k === coding.k && n === coding.n;
    await this.checkTwins(opened, names, fits);
    const mayUse = (stripe: Stripe): boolean => fits(stripe) && this.checked.get(stripe.id) === stripe.draw;
    const shared: Extent[] = [];
    const fresh = opened.flatMap((one, index) => {
      const [{ ino, start, bytes }, name] = [one, names[index]];
      if (!name) return one;
      const found = findShared(context, { name, start, sizeBytes: bytes.length }, ino, mayUse);
      const key = `${coding.pack ? 0 : ino} ${name.toString('hex')}`;
      const original = this.firstByName.get(key);
      if (found) shared.push(...found);
      else if (original !== undefined) this.repeats.push({ start, original, length: bytes.length });
      else {
        this.firstByName.set(key, start);
        return { ...one, chunk: name, chunkAt: 0, chunkBytes: bytes.length };
      }
      return [];
    });
    if (shared.length > 0) this.onShared(shared);
    for (const [index, pieces] of (await chunker.compressAll(fresh, chunker.moveLevel)).entries())
      for (const piece of pieces) this.keep((fresh[index] as Opened).ino, piece);
  }
}
