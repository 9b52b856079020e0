import { StoreError } from './store.js';

export const MAX_WAITING = 16_384;

export function closedError(): StoreError {
  return new StoreError('unavailable', 'The store has been closed.');
}

export function tooManyWaiting(): StoreError {
  return new StoreError('unavailable', 'Too many requests wait for the store. Try again when it answers.');
}

/** Lets a fixed number of calls run at once, in order of arrival. */
export class Gate {
  private running = 0;
  private closed = false;
  private readonly waiting: { enter: () => void; refuse: (error: Error) => void }[] = [];

  constructor(private readonly width: number) {}

  async run<T>(work: () => Promise<T>): Promise<T> {
    if (this.closed) throw closedError();
    if (this.running < this.width) this.running++;
    else if (this.waiting.length < MAX_WAITING) {
      await new Promise<void>((enter, refuse) => this.waiting.push({ enter, refuse }));
    } else throw tooManyWaiting();
    try {
      return await work();
    } finally {
      const next = this.waiting.shift();
      if (next) next.enter();
      else this.running--;
    }
  }

  /** Refuses the calls that wait and all later ones. */
  close(): void {
    this.closed = true;
    for (const { refuse } of this.waiting.splice(0)) refuse(closedError());
  }
}
