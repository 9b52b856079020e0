import { Layer, type Piece, type Vessel } from '../../chunks/pieces.js';
import { type Extent, storedBytes } from '../../keylist/extent.js';
import type { Storage } from '../storage.js';

/** Bytes that compress very well would otherwise stay in memory without end. */
const MAX_EXTENTS = 1024;

export interface DraftOwner {
  readonly ino: number;
  locationKey(): Buffer;
  /** The extents are sorted and apart. */
  onPlaced(extents: readonly Extent[]): void;
}

/** Gathers one file's pieces. If they come to fill a stripe it is the file's own, and otherwise they go into a pack. */
export class Draft {
  private vessel: Vessel | null = null;
  private layer = this.newLayer();

  constructor(
    private readonly storage: Pick<Storage, 'backlog' | 'context'>,
    private readonly owner: DraftOwner,
  ) {}

  get memoryBytes(): number {
    return this.vessel?.buffer.length ?? 0;
  }

  /** The first offset of the file that it has bytes for. */
  get start(): number | undefined {
    return this.layer.extents[0]?.start;
  }

  has(name: Buffer): boolean {
    return this.layer.extents.some(({ chunk }) => chunk?.equals(name));
  }

  /** `isLast` spares a small file the way through a stripe's buffer. */
  add(pieces: readonly Piece[], isLast: boolean): void {
    const sizeBytes = pieces.reduce((sum, { bytes }) => sum + bytes.length, 0);
    if (isLast && !this.vessel && sizeBytes < this.storage.context.capacityBytes) return void this.pack(pieces);
    for (const piece of pieces) this.layer.lay(piece);
    if (this.vessel?.sizeBytes === this.vessel?.buffer.length) this.send();
    else if (this.layer.extents.length >= MAX_EXTENTS) this.spill();
  }

  /** Puts what it has into a pack. */
  spill(): void {
    const { vessel } = this;
    if (!vessel) return;
    this.pack(
      this.layer.extents.map((extent) => ({
        ...extent,
        bytes: vessel.buffer.subarray(extent.at, extent.at + storedBytes(extent)),
      })),
    );
    this.drop();
  }

  drop(): void {
    if (this.vessel) this.storage.context.stripeBuffers.give(this.vessel.buffer);
    this.vessel = null;
    this.layer.extents.length = 0;
  }

  private newLayer(): Layer {
    return new Layer(null, (leastBytes) => {
      if (this.vessel && this.vessel.buffer.length - this.vessel.sizeBytes < leastBytes) this.send();
      this.vessel ??= { id: 0, buffer: this.storage.context.stripeBuffers.take(), sizeBytes: 0 };
      return this.vessel;
    });
  }

  private pack(pieces: readonly Piece[]): void {
    const { owner } = this;
    if (pieces.length > 0) owner.onPlaced(this.storage.backlog.addPieces(owner.ino, owner.locationKey(), pieces));
  }

  private send(): void {
    const { owner, vessel, storage } = this;
    // A change of k has made the buffer the wrong size for a stripe.
    if (!vessel || vessel.buffer.length !== storage.context.capacityBytes) return void this.spill();
    const stripe = storage.backlog.addWhole(owner.ino, owner.locationKey(), vessel.buffer, vessel.sizeBytes);
    this.vessel = null;
    owner.onPlaced(this.layer.extents.splice(0).map((extent) => ({ ...extent, stripe })));
  }
}
