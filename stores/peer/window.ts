import { StoreError } from '../store.js';
import { WINDOW_BYTES } from './protocol.js';

const MAX_WAITING = 16_384;

/** Admits calls in order of arrival, while those under way weigh no more than the protocol allows. */
export class Window {
  private usedBytes = 0;
  private readonly waiting: { weightBytes: number; enter: () => void }[] = [];

  async run<T>(weightBytes: number, work: () => Promise<T>): Promise<T> {
    if (this.waiting.length >= MAX_WAITING) {
      throw new StoreError('unavailable', 'Too many requests wait for the peer. Try again when it answers.');
    }
    await new Promise<void>((enter) => {
      this.waiting.push({ weightBytes, enter });
      this.admit();
    });
    try {
      return await work();
    } finally {
      this.usedBytes -= weightBytes;
      this.admit();
    }
  }

  private admit(): void {
    for (
      let next = this.waiting[0];
      next && this.usedBytes + next.weightBytes <= WINDOW_BYTES;
      next = this.waiting[0]
    ) {
      this.waiting.shift();
      this.usedBytes += next.weightBytes;
      next.enter();
    }
  }
}
