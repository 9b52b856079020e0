import { codeOf, VANISHED, WRONG_LABEL } from './disk.js';

const MAX_NAMES = 16_384;
/** The folder was out of reach, so nothing was learned about its files and they can be synced later. */
const OUT_OF_REACH = ['ENOENT', 'ENOTDIR', 'EACCES', 'EMFILE', 'ENFILE', WRONG_LABEL];

/** What a folder has been given since it was last made durable. */
export class Unflushed {
  private names = new Set<string>();
  private dirty = false;
  /** The names of the flush under way. */
  private syncing = new Set<string>();
  private current: Promise<void> | null = null;
  private next: Promise<void> | null = null;
  private unreported: unknown = null;

  constructor(private readonly sync: (names: string[]) => Promise<void>) {}

  get isEmpty(): boolean {
    return !this.dirty && !this.current && !this.unreported;
  }

  get isFull(): boolean {
    return this.names.size >= MAX_NAMES;
  }

  written(name: string): void {
    this.names.add(name);
    this.dirty = true;
  }

  /** Call before the files go, so that no flush takes them for lost. */
  removing(names: readonly string[]): void {
    for (const name of names) {
      this.names.delete(name);
      this.syncing.delete(name);
    }
  }

  removed(): void {
    this.dirty = true;
  }

  /** A flush that nobody asked for. The next one that is asked for must hear of its failure. */
  async makeRoom(): Promise<void> {
    await this.flush().catch((error: unknown) => {
      if (!this.isFull) this.unreported = error;
      throw error;
    });
  }

  /** A caller's puts may be in the flush under way, so it fails with that one too. */
  flush(): Promise<void> {
    if (!this.current) return this.start();
    if (!this.dirty) return this.current;
    this.next ??= this.current
      .finally(() => {
        this.next = null;
      })
      .then(() => this.flush());
    return this.next;
  }

  private start(): Promise<void> {
    const { unreported } = this;
    this.unreported = null;
    if (unreported) return Promise.reject(unreported);
    if (!this.dirty) return Promise.resolve();
    this.syncing = this.names;
    this.names = new Set();
    this.dirty = false;
    this.current = this.syncUntilSettled().finally(() => {
      this.current = null;
      this.syncing = new Set();
    });
    return this.current;
  }

  private async syncUntilSettled(): Promise<void> {
    for (;;) {
      const names = [...this.syncing];
      try {
        return await this.sync(names);
      } catch (error) {
        // We deleted some of these files meanwhile. The set only shrinks, which bounds the loop.
        if (codeOf(error) === VANISHED && this.syncing.size < names.length) continue;
        this.dirty = true;
        // After any other failure the kernel has dropped the data, and a second sync would only seem to work.
        if (OUT_OF_REACH.includes(codeOf(error))) for (const name of this.syncing) this.names.add(name);
        throw error;
      }
    }
  }
}
