import { constants } from 'node:os';
import type { MountOptions } from '../driver.js';
import { errnoOf } from '../errno.js';
import type { Done } from './library.js';
import type { Operation } from './operations.js';

const DARWIN_ENOATTR = 93;

export type Callback = (...argsThenDone: unknown[]) => void;

/** Gives operations the library's callback form, and knows which are under way: at most one per thread of libfuse. */
export class Calls {
  private readonly running = new Set<Promise<void>>();
  private closed = false;

  constructor(private readonly options: MountOptions) {}

  adapt(name: string, operation: Operation): Callback {
    return (...args) => {
      const done = args.pop() as Done;
      const call = this.run(name, operation, args).then((answer) => {
        this.running.delete(call);
        done(...answer);
      });
      this.running.add(call);
    };
  }

  /** Later calls are refused. */
  async close(): Promise<void> {
    this.closed = true;
    await Promise.all(this.running);
  }

  private async run(name: string, operation: Operation, args: unknown[]): Promise<Parameters<Done>> {
    if (this.closed) return [-constants.errno.ENOTCONN];
    try {
      const answer = await operation(...(args as never[]));
      return Array.isArray(answer) ? [0, ...answer] : [answer ?? 0];
    } catch (error) {
      const errno = errnoOf(error, name, this.options);
      return [process.platform === 'darwin' && errno === constants.errno.ENODATA ? -DARWIN_ENOATTR : -errno];
    }
  }
}
