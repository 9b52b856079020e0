/** Reuses buffers of one size. Fresh ones cost page faults, and pile up until the collector runs. */
export class BufferPool {
  private readonly free: Buffer[] = [];

  constructor(
    readonly sizeBytes: number,
    private readonly keptBytes: number,
  ) {}

  /** Holds old bytes. */
  take(): Buffer {
    return this.free.pop() ?? Buffer.allocUnsafeSlow(this.sizeBytes);
  }

  /** Never give one that a failed request had: a hung disk may still touch it. Other sizes are dropped. */
  give(buffer: Buffer): void {
    if (buffer.length === this.sizeBytes && this.free.length * this.sizeBytes < this.keptBytes) this.free.push(buffer);
  }

  drop(): void {
    this.free.length = 0;
  }
}
