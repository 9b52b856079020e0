import type { Geometry } from '../codec/codec.js';
import type { Holder } from './holder.js';
import type { Pool } from './pool.js';
import type { Measure } from './room.js';
import { countByDevice, precedenceByRoom, unitsByDomain } from './room.js';

/** Who may use the last of a holder's space. */
export interface Standing {
  /** Making room may use the space that is kept free, and the ballast's, so that deleting always works. */
  readonly usesReserve?: boolean;
  /** A writer has been told that these bytes fit, so they go before moves. */
  readonly admitted?: boolean;
}

/** The space that is spoken for, though the stores still report it as free. */
export class Claims {
  /** Stripes that nobody was promised, such as moves. */
  readonly unpromised = { begun: 0, ended: 0 };
  private reserveBytes = 0;
  private readonly claimedBytes = new Map<string, number>();
  private sharers = new Map<string, number>();

  /** `promisedStripes` says how many stripes writers have been promised that are not in the pool yet. */
  constructor(private readonly promisedStripes: () => number) {}

  /** Sets the reserve of each of these holders. */
  keepBack(reserveBytes: number, holders: Iterable<Holder>): void {
    this.reserveBytes = reserveBytes;
    this.sharers = countByDevice(holders);
  }

  /** The order in which the next stripe must use the domains if all that was offered is to fit. */
  precedence(pool: Pool, { n, unitSizeBytes }: Geometry): Map<string, number> {
    const open = [...pool.holders.values()].filter((holder) => holder.writable && pool.isStaying(holder));
    if (open.length <= n) return new Map();
    const measure: Measure = ({ space, ballastDueBytes }, share) => {
      const claimedBytes = space
        ? (this.claimedBytes.get(space.device) ?? 0) / (this.sharers.get(space.device) ?? 1)
        : 0;
      return share('freeBytes') - claimedBytes - ballastDueBytes - this.reserveBytes;
    };
    return precedenceByRoom(unitsByDomain(pool, open, unitSizeBytes, measure), n);
  }

  hasRoom({ space, ballastDueBytes }: Holder, unitSizeBytes: number, { usesReserve, admitted }: Standing): boolean {
    if (!space || usesReserve) return true;
    const keptBytes = this.reserveBytes + ballastDueBytes + (admitted ? 0 : this.promisedStripes() * unitSizeBytes);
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
