import type { Job } from '../../job.js';
import type { Files } from '../files.js';

const STEPS_BETWEEN_PAUSES = 1000;

/** Lets a long look at the key-list give way to the mount, and be stopped. */
export class Breaks {
  private steps = 0;

  constructor(
    private readonly files: Files,
    private readonly job: Job,
  ) {}

  get isDue(): boolean {
    return ++this.steps % STEPS_BETWEEN_PAUSES === 0;
  }

  async take(): Promise<void> {
    await this.files.world.pause();
    this.job.signal?.throwIfAborted();
  }
}

/** Turns what has been written into rows, so that the live tree can be compared with snapshots. */
export function settle({ writing, nodes }: Files): void {
  writing.flushAll();
  nodes.keyList.inodes.flush();
}
