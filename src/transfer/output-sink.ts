import { ScarfsError } from '../errors.js';
import { isDirectory, isFile } from '../files/nodes.js';
import { pathText } from '../files/paths.js';
import type { Job } from '../job.js';
import { type Item, LostData, type Tally } from './items.js';
import { bytesOf } from './resuming.js';

/** A job whose caller can take the bytes of a file. */
export interface OutputJob extends Job {
  /** Resolves when it is done with `bytes`, and ready for more. */
  output?: (bytes: Buffer) => Promise<void>;
}

/** A reader that has stalled must not keep the job from stopping. */
function handOver(bytes: Buffer, { output, signal }: OutputJob): Promise<void> {
  signal?.throwIfAborted();
  return new Promise((resolve, reject) => {
    const stop = (): void => reject(signal?.reason);
    signal?.addEventListener('abort', stop);
    Promise.resolve(output?.(bytes))
      .then(resolve, reject)
      .finally(() => signal?.removeEventListener('abort', stop));
  });
}

/** Hands the content of the first item, which must be a file, to the caller. */
export async function writeToOutput(items: AsyncIterable<Item>, job: OutputJob, tally: Tally): Promise<void> {
  for await (const item of items) {
    if (!isFile(item)) {
      if (item.target.length > 0)
        throw new ScarfsError(
          'usage',
          `This is a link to ${pathText(item.target)}, and is not followed. Name that file.`,
        );
      const what = isDirectory(item) ? 'a folder' : 'a special file';
      throw new ScarfsError(
        'usage',
        `Only a file can go to standard output, and this is ${what}. Name a destination for "scarfs export".`,
      );
    }
    try {
      for await (const bytes of bytesOf(item)) {
        await handOver(bytes, job);
        tally.advance(bytes.length);
      }
    } catch (cause) {
      if (!(cause instanceof LostData)) throw cause;
      const advice = '"scarfs status" shows whether it is lost, or which stores to bring back.';
      throw new ScarfsError(
        'unreadable',
        `The file is damaged or out of reach, so the output is cut short. ${advice}`,
        {
          cause,
        },
      );
    }
    tally.count(item);
  }
}
