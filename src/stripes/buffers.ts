import { codec } from '../codec/select.js';

/** Reuses buffers of one size. Fresh ones cost page faults, and pile up until the collector runs. */
export class BufferPool {
  private readonly free: Buffer[] = [];
  /** Buffers are cut from this for as long as it lasts. It takes memory only as they are used. */
  private arena: Buffer | null = null;
  private arenaUsedBytes = 0;

  constructor(
    readonly sizeBytes: number,
    private readonly keptBytes: number,
  ) {}

  /** Holds old bytes. */
  take(): Buffer {
    return this.free.pop() ?? this.fromArena() ?? Buffer.allocUnsafeSlow(this.sizeBytes);
  }

  /** Never give one that a failed request had: a hung disk may still touch it. Other sizes are dropped. */
  give(buffer: Buffer): void {
    if (buffer.length !== this.sizeBytes) return;
    if (buffer.buffer === this.arena?.buffer || this.free.length * this.sizeBytes < this.keptBytes)
      this.free.push(buffer);
  }

  private fromArena(): Buffer | null {
    const { sizeBytes, keptBytes } = this;
    if (this.arenaUsedBytes + sizeBytes > keptBytes) return null;
    if (!this.arena) {
      this.arena = Buffer.allocUnsafeSlow(keptBytes);
      codec.preferHugePages?.(this.arena);
    }
    this.arenaUsedBytes += sizeBytes;
    return this.arena.subarray(this.arenaUsedBytes - sizeBytes, this.arenaUsedBytes);
  }
}
