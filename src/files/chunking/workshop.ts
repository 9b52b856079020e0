import { Signal } from '../../turns.js';
import type { Storage } from '../storage.js';
import { type Chunk, restOf } from './chunk.js';

const BATCH_BYTES = 1024 * 1024;
const BATCH_CHUNKS = 64;
/** Each batch takes a core from the writer or from us for a moment, and leaves its caches cold. */
export const BATCH_WAIT_MS = 25;
const MAX_BATCHES = 4;

/**
 * Names and compresses chunks on the thread pool. It only works ahead: a file that cannot wait does the same at once,
 * and so does one whose batch has failed.
 */
export class Workshop {
  private batch: Chunk[] = [];
  private batchBytes = 0;
  private batches = 0;
  private cancelWait: (() => void) | null = null;
  private readonly progress = new Signal();

  constructor(private readonly storage: Pick<Storage, 'context'>) {}

  /** Undefined unless a writer should wait. */
  room(): Promise<void> | undefined {
    return this.batches >= MAX_BATCHES ? this.progress.wait() : undefined;
  }

  add(chunk: Chunk): void {
    this.batchBytes += chunk.bytes.length;
    if (this.batch.push(chunk) >= BATCH_CHUNKS || this.batchBytes >= BATCH_BYTES) this.send();
    else this.cancelWait ??= this.storage.context.world.after(BATCH_WAIT_MS, () => this.send());
  }

  private send(): void {
    const chunks = this.batch.filter(({ isTaken }) => !isTaken);
    this.cancelWait?.();
    [this.batch, this.batchBytes, this.cancelWait] = [[], 0, null];
    if (chunks.length === 0) return;
    for (const chunk of chunks) chunk.isLent = true;
    this.batches++;
    void this.prepare(chunks)
      .catch(() => undefined)
      .then(() => this.giveBack(chunks));
  }

  private async prepare(chunks: readonly Chunk[]): Promise<void> {
    const { chunker, keyList } = this.storage.context;
    const names = await chunker.nameAll(chunks.map(({ bytes }) => bytes));
    const fresh = chunks.filter((chunk, index) => {
      chunk.name = names[index] ?? null;
      return !chunk.isTaken && !(chunk.name && keyList.chunks.has(chunk.name));
    });
    const pieces = await chunker.compressAll(fresh.map(restOf), chunker.writeLevel);
    for (const [index, chunk] of fresh.entries()) chunk.pieces = pieces[index];
  }

  private giveBack(chunks: readonly Chunk[]): void {
    for (const chunk of chunks) {
      [chunk.isLent, chunk.isReady] = [false, true];
      if (chunk.isTaken) chunk.release();
    }
    try {
      for (const chunk of chunks) if (!chunk.isTaken) chunk.onReady();
    } catch {
      // The key-list has failed or is closed. Whoever next needs these bytes hears of that.
    }
    this.batches--;
    this.progress.wake();
  }
}
