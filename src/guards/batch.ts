import { shuffle, type World } from '../world.js';

/** While somebody waits, a batch is held only long enough for stripes that are being coded to join. */
const HURRIED_WAIT_MS = 1;

/** Holds back the requests of each stripe until several stripes' can go out in one shuffled batch. */
export class Batch {
  private requests: (() => void)[] = [];
  private stripes = 0;
  private hurriers = 0;
  private cancel: (() => void) | null = null;

  constructor(
    private readonly world: World,
    private readonly minStripes: number,
    private readonly longestWaitMs: number,
  ) {}

  /** Starts the requests of one stripe, sooner or later. Each result is in its request's place. */
  add<T>(requests: readonly (() => Promise<T>)[]): Promise<T>[] {
    const results = requests.map(
      (request) => new Promise<T>((resolve) => this.requests.push(() => resolve(request()))),
    );
    if (++this.stripes >= this.minStripes) this.release();
    else if (!this.cancel) this.releaseAfter(this.hurriers > 0 ? HURRIED_WAIT_MS : this.longestWaitMs);
    return results;
  }

  /** Keeps batches from waiting to fill for as long as `work` is under way. */
  async hurrying<T>(work: Promise<T>): Promise<T> {
    if (this.hurriers++ === 0 && this.cancel) this.releaseAfter(HURRIED_WAIT_MS);
    try {
      return await work;
    } finally {
      this.hurriers--;
    }
  }

  release(): void {
    const { requests } = this;
    this.cancel?.();
    this.cancel = null;
    this.requests = [];
    this.stripes = 0;
    for (const start of shuffle(this.world, requests)) start();
  }

  private releaseAfter(delayMs: number): void {
    this.cancel?.();
    this.cancel = this.world.after(delayMs, () => this.release());
  }
}
