import type { Run } from '../keylist/extent.js';
import { BufferPool } from '../stripes/buffers.js';

interface Growing {
  readonly start: number;
  length: number;
  buffer: Buffer;
}

const KIB = 1024;
const NOTHING: Buffer = Buffer.alloc(0);
/** A run that outgrows these gets a whole stripe's buffer, and is then never copied again. */
const SMALL_BUFFERS = [
  new BufferPool(4 * KIB, 32 * KIB * KIB),
  new BufferPool(16 * KIB, 4 * KIB * KIB),
  new BufferPool(64 * KIB, 4 * KIB * KIB),
];

const CHUNK_BUFFERS = new BufferPool(256 * KIB, 16 * KIB * KIB);

/** The pool of the smallest buffers that hold this much, up to the size of the largest chunk. */
export function growingPool(length: number): BufferPool {
  return SMALL_BUFFERS.find(({ sizeBytes }) => sizeBytes >= length) ?? CHUNK_BUFFERS;
}

/** The bytes written to one file that are in no stripe yet: sorted runs that do not overlap. */
export class DirtyRuns {
  sizeBytes = 0;
  memoryBytes = 0;
  private runs: Growing[] = [];

  constructor(private readonly buffers: BufferPool) {}

  /** A run that reaches the size of a stripe is handed to `onWhole`, buffer and all. */
  write(offset: number, data: Buffer, onWhole: (run: Run) => void): void {
    const { runs } = this;
    for (let done = 0; done < data.length; ) {
      const at = offset + done;
      let index = this.lastFrom(at);
      let run = runs[index];
      if (!run || at > run.start + run.length) {
        run = { start: at, length: 0, buffer: NOTHING };
        runs.splice(++index, 0, run);
      }
      const limit = Math.min(runs[index + 1]?.start ?? Number.POSITIVE_INFINITY, run.start + this.buffers.sizeBytes);
      const length = Math.min(data.length - done, limit - at);
      this.extend(run, at + length - run.start);
      done += data.copy(run.buffer, at - run.start, done, done + length);
      if (run.length < this.buffers.sizeBytes) continue;
      runs.splice(index, 1);
      this.sizeBytes -= run.length;
      this.memoryBytes -= run.buffer.length;
      onWhole({ start: run.start, bytes: run.buffer });
    }
  }

  /** The parts of runs within a range, as views that the next write may change. */
  *within(start: number, end: number): Generator<Run> {
    for (let index = Math.max(0, this.lastFrom(start)); index < this.runs.length; index++) {
      const run = this.runs[index] as Growing;
      if (run.start >= end) return;
      const from = Math.max(start, run.start);
      const to = Math.min(end, run.start + run.length);
      if (from < to) yield { start: from, bytes: run.buffer.subarray(from - run.start, to - run.start) };
    }
  }

  /** The length of the run that has this offset. */
  lengthAt(offset: number): number {
    return this.runs[this.lastFrom(offset)]?.length ?? 0;
  }

  /** Takes that run out, as a copy. */
  extract(offset: number): Run {
    const [{ start, length, buffer }] = this.runs.splice(this.lastFrom(offset), 1) as [Growing];
    const bytes = Buffer.from(buffer.subarray(0, length));
    this.sizeBytes -= length;
    this.memoryBytes -= buffer.length;
    this.poolFor(buffer.length).give(buffer);
    return { start, bytes };
  }

  /** Whether every byte is at or after this offset. */
  liesAfter(offset: number): boolean {
    return (this.runs[0]?.start ?? offset) >= offset;
  }

  release(): void {
    for (const { buffer } of this.runs) this.poolFor(buffer.length).give(buffer);
    this.runs = [];
  }

  /** The index of the last run that starts at or before the offset, or -1. */
  private lastFrom(offset: number): number {
    let [low, high] = [0, this.runs.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((this.runs[middle] as Growing).start <= offset) low = middle + 1;
      else high = middle;
    }
    return low - 1;
  }

  private poolFor(length: number): BufferPool {
    const small = SMALL_BUFFERS.find(({ sizeBytes }) => sizeBytes >= length);
    return small && small.sizeBytes < this.buffers.sizeBytes ? small : this.buffers;
  }

  private extend(run: Growing, length: number): void {
    if (length > run.buffer.length) {
      const buffer = this.poolFor(length).take();
      run.buffer.copy(buffer, 0, 0, run.length);
      this.memoryBytes += buffer.length - run.buffer.length;
      this.poolFor(run.buffer.length).give(run.buffer);
      run.buffer = buffer;
    }
    this.sizeBytes += Math.max(0, length - run.length);
    run.length = Math.max(length, run.length);
  }
}
