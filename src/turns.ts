/** Ways for asynchronous work to take turns. */

/** Runs tasks one at a time, in order. */
export class Serial {
  private last: Promise<unknown> = Promise.resolve();

  run<T>(task: () => Promise<T>): Promise<T> {
    const result = this.last.then(task);
    this.last = result.catch(() => undefined);
    return result;
  }

  async idle(): Promise<void> {
    await this.last;
  }
}

/** Callers share the next run that starts after their call, so a run covers all that came before it. */
export class Coalesced<T = void> {
  private readonly serial = new Serial();
  private next: Promise<T> | null = null;

  constructor(private readonly task: () => Promise<T>) {}

  run(): Promise<T> {
    this.next ??= this.serial.run(() => {
      this.next = null;
      return this.task();
    });
    return this.next;
  }

  idle(): Promise<void> {
    return this.serial.idle();
  }
}

/** Wakes everybody who waits for something to change. They then look again. */
export class Signal {
  private waiters: (() => void)[] = [];

  wait(): Promise<void> {
    return new Promise((resolve) => this.waiters.push(resolve));
  }

  wake(): void {
    const { waiters } = this;
    this.waiters = [];
    for (const waiter of waiters) waiter();
  }
}

/** Stops taking items at the first failure, but lets what has started finish before it throws. */
export async function inParallel<T>(
  items: Iterable<T>,
  width: number,
  task: (item: T) => Promise<void>,
): Promise<void> {
  const iterator = items[Symbol.iterator]();
  const failures: unknown[] = [];
  const work = async (): Promise<void> => {
    try {
      while (failures.length === 0) {
        const next = iterator.next();
        if (next.done) return;
        await task(next.value);
      }
    } catch (error) {
      failures.push(error);
    }
  };
  await Promise.all(Array.from({ length: width }, work));
  if (failures.length > 0) throw failures[0];
}

/** Unlike `Promise.all` it waits for every one, so that none still writes to a buffer that was given back. */
export async function allOrFirstError(waits: readonly Promise<unknown>[]): Promise<void> {
  if (waits.length === 1) return void (await waits[0]);
  for (const result of await Promise.allSettled(waits)) if (result.status === 'rejected') throw result.reason;
}
