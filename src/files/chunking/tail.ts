import type { Chunker } from '../../chunks/chunker.js';
import { growingPool } from '../dirty.js';
import type { Chunk } from './chunk.js';

const NOTHING: Buffer = Buffer.alloc(0);
/** How far past the last border bytes are copied before they are searched for the next. */
const STEP_SHARE = 1 / 4;

/** The chunk that a file's writer is filling. */
export class Tail {
  bytes = NOTHING;
  /** So many of its bytes have extents. */
  storedBytes = 0;
  /** Whether it was stored as a chunk of just that size. */
  private isNamed = false;
  private buffer = NOTHING;

  constructor(
    private readonly chunker: Chunker,
    public start: number,
  ) {}

  get memoryBytes(): number {
    return this.buffer.length;
  }

  /** Whether there is more to do for it if the file ends here. */
  get hasNews(): boolean {
    return this.bytes.length > (this.isNamed ? this.storedBytes : 0);
  }

  /** Copies bytes up to the next border at most. */
  take(data: Buffer): [takenBytes: number, isWhole: boolean] {
    const { minBytes, maxBytes } = this.chunker;
    const before = this.bytes.length;
    const length = Math.min(before + data.length, maxBytes, Math.max(before, minBytes) + STEP_SHARE * minBytes);
    if (length > this.buffer.length) {
      const buffer = growingPool(length).take();
      this.bytes.copy(buffer);
      growingPool(this.buffer.length).give(this.buffer);
      this.buffer = buffer;
    }
    data.copy(this.buffer, before, 0, length - before);
    const border = this.chunker.cut(this.buffer.subarray(0, length), before);
    this.bytes = this.buffer.subarray(0, border || length);
    return [this.bytes.length - before, border > 0];
  }

  noteStored(asChunk: boolean): void {
    [this.storedBytes, this.isNamed] = [this.bytes.length, asChunk];
  }

  /** Hands its bytes over, and begins again after them. */
  cut(): Pick<Chunk, 'start' | 'bytes' | 'storedBytes' | 'release'> {
    const { start, bytes, storedBytes, buffer } = this;
    this.start += bytes.length;
    this.bytes = this.buffer = NOTHING;
    this.storedBytes = 0;
    this.isNamed = false;
    return { start, bytes, storedBytes, release: () => growingPool(buffer.length).give(buffer) };
  }

  release(): void {
    this.cut().release();
  }
}
