import type { Holder } from './holder.js';

/** Who may use the last of a holder's space. */
export interface Standing {
  /** The replica may use the space that is kept free so that deleting always works. */
  readonly usesReserve?: boolean;
  /** A writer has been told that these bytes fit, so they go before moves. */
  readonly admitted?: boolean;
}

/** The space that is spoken for, though the stores still report it as free. */
export class Claims {
  /** How many stripes writers have been promised that are not in the pool yet. */
  promisedStripes: () => number = () => 0;
  /** Stripes that nobody was promised, such as moves. */
  readonly unpromised = { begun: 0, ended: 0 };
  private reserveBytes = 0;
  private readonly claimedBytes = new Map<string, number>();
  private readonly sharers = new Map<string, number>();

  /** Sets the reserve of each of these holders. */
  keepBack(reserveBytes: number, holders: Iterable<Holder>): void {
    this.reserveBytes = reserveBytes;
    this.sharers.clear();
    for (const { space } of holders)
      if (space) this.sharers.set(space.device, 1 + (this.sharers.get(space.device) ?? 0));
  }

  hasRoom({ space }: Holder, unitSizeBytes: number, { usesReserve, admitted }: Standing): boolean {
    if (!space || usesReserve) return true;
    const keptBytes = this.reserveBytes + (admitted ? 0 : this.promisedStripes() * unitSizeBytes);
    const freeBytes = space.freeBytes - (this.claimedBytes.get(space.device) ?? 0);
    return freeBytes - unitSizeBytes >= keptBytes * (this.sharers.get(space.device) ?? 1);
  }

  /** For a unit on its way. Returns what to call when its put has ended. */
  claim({ space }: Holder, sizeBytes: number): () => void {
    const add = (bytes: number): void => {
      if (space) this.claimedBytes.set(space.device, bytes + (this.claimedBytes.get(space.device) ?? 0));
    };
    add(sizeBytes);
    return () => add(-sizeBytes);
  }
}
