/** The moves that change which stripe a byte is in: compaction, defragmenting and a new k or n. */
import { pieceKey } from '../codec/keys.js';
import { codec } from '../codec/select.js';
import { clip, type Extent, type ExtentRow, endOf } from '../keylist/extents.js';
import { isStream } from '../keylist/shares.js';
import { Role, type Stripe } from '../keylist/stripes.js';
import type { Context } from '../stripes/context.js';
import type { DeadStripes } from '../stripes/dead-stripes.js';
import type { StripeCache } from '../stripes/reading/cache.js';
import type { Scatter } from '../stripes/writing/scatter.js';
import { inParallel } from '../turns.js';

/** How many live bytes to hand to one call. */
export const REPACK_BYTES = 24 * 1024 * 1024;

export interface RepackTerms {
  /** By default all n. */
  readonly minUnits?: number;
  readonly usesReserve?: boolean;
}

interface Target {
  readonly id: number;
  readonly role: Role;
  readonly owner: number;
  readonly locationKey: Buffer;
  readonly buffer: Buffer;
  sizeBytes: number;
}

interface Transfer {
  readonly from: Extent;
  readonly to: Extent;
  readonly bytes: Buffer;
}

/** A file's stripes are written under its key. Bytes that only a snapshot has get a new one. */
export function locationKeyFor({ keyList, world }: Context, ino: number): Buffer {
  return keyList.inodes.get(ino)?.body ?? world.randomBytes(32);
}

function groupBy<T>(items: readonly T[], keyOf: (item: T) => number): Map<number, T[]> {
  const groups = new Map<number, T[]>();
  for (const item of items) {
    const group = groups.get(keyOf(item));
    if (group) group.push(item);
    else groups.set(keyOf(item), [item]);
  }
  return groups;
}

/** Bytes that several extents share are moved once. The result is in the order of the files. */
function withoutOverlap(extents: readonly ExtentRow[]): ExtentRow[] {
  const pieces: ExtentRow[] = [];
  for (const group of groupBy(extents, ({ stripe }) => stripe).values()) {
    let covered = 0;
    for (const extent of group.sort((a, b) => a.at - b.at || b.length - a.length)) {
      if (extent.at + extent.length <= covered) continue;
      pieces.push(clip(extent, extent.start + Math.max(0, covered - extent.at), endOf(extent)));
      covered = extent.at + extent.length;
    }
  }
  return pieces.sort((a, b) => a.ino - b.ino || a.start - b.start);
}

export class Repacker {
  constructor(
    private readonly context: Context,
    private readonly cache: Pick<StripeCache, 'readAside'>,
    private readonly scatter: Pick<Scatter, 'put' | 'batch'>,
    private readonly deadStripes: Pick<DeadStripes, 'held'>,
  ) {}

  /**
   * Writes the bytes of these extents to new stripes, then points every extent that has
   * those bytes by then at the new place. Files may so change freely while it works.
   */
  async repack(extents: readonly ExtentRow[], terms: RepackTerms = {}): Promise<void> {
    const { keyList, world, coding } = this.context;
    const sources = new Map<number, Stripe>();
    for (const id of new Set(extents.map(({ stripe }) => stripe))) {
      const stripe = keyList.stripes.get(id);
      if (stripe?.iv) sources.set(id, stripe);
    }
    const { targets, transfers } = this.layOut(withoutOverlap(extents.filter(({ stripe }) => sources.has(stripe))));
    const bySource = groupBy(transfers, ({ from }) => from.stripe);
    try {
      await inParallel(bySource, 8, ([id, group]) => this.copy(sources.get(id) as Stripe, group));
      const storing = inParallel(targets, 64, ({ buffer, ...target }) => {
        const shipment = {
          plain: buffer.subarray(0, target.sizeBytes),
          locationKey: target.locationKey,
          geometry: coding,
          minUnits: terms.minUnits ?? coding.n,
          usesReserve: terms.usesReserve,
          isShared: isStream(target.owner),
        };
        return this.scatter.put(shipment, (placement) => {
          this.deadStripes.held.add(target.id);
          keyList.stripes.put({ ...target, ...placement, writtenMs: this.context.clockMs() });
          keyList.extents.touched.add(target.id);
        });
      });
      await this.scatter.batch.hurrying(storing);
      for (const [id, group] of bySource) {
        this.repoint(id, group);
        await world.pause();
      }
      for (const { id, role } of targets) if (role === Role.own) this.joinNeighbours(id);
    } finally {
      for (const { id, buffer } of targets) {
        this.deadStripes.held.delete(id);
        this.context.stripeBuffers.give(buffer);
      }
    }
  }

  /** As when files are written: whole stripes of one file are its own, and the rest is packed. */
  private layOut(pieces: readonly ExtentRow[]): { targets: Target[]; transfers: Transfer[] } {
    const { keyList, world, coding, capacityBytes, stripeBuffers } = this.context;
    const targets: Target[] = [];
    const transfers: Transfer[] = [];
    const withRoom = (open: Target | undefined, role: Role, owner: number, key: () => Buffer): Target => {
      if (open && open.sizeBytes < capacityBytes) return open;
      targets.push({
        id: keyList.counters.stripe++,
        role,
        owner,
        locationKey: key(),
        buffer: stripeBuffers.take(),
        sizeBytes: 0,
      });
      return targets.at(-1) as Target;
    };
    let pack: Target | undefined;
    for (const [ino, group] of groupBy(pieces, (piece) => piece.ino)) {
      const totalBytes = group.reduce((sum, { length }) => sum + length, 0);
      let ownBytes = coding.pack && !isStream(ino) ? totalBytes - (totalBytes % capacityBytes) : totalBytes;
      const locationKey = locationKeyFor(this.context, ino);
      const mask = pieceKey(locationKey, world.randomBytes(16));
      let own: Target | undefined;
      let skipBytes = 0;
      for (const piece of group) {
        for (let start = piece.start; start < endOf(piece); ) {
          const packed = ownBytes === 0;
          if (packed) pack = withRoom(pack, Role.pack, 0, () => world.randomBytes(32));
          else own = withRoom(own, Role.own, ino, () => locationKey);
          const target = (packed ? pack : own) as Target;
          const at = target.sizeBytes;
          const length = Math.min(endOf(piece) - start, capacityBytes - at);
          const to = { start, length, stripe: target.id, at, pieceKey: packed ? mask : null, skipBytes };
          transfers.push({
            from: clip(piece, start, start + length),
            to,
            bytes: target.buffer.subarray(at, at + length),
          });
          target.sizeBytes += length;
          start += length;
          if (packed) skipBytes += length;
          else ownBytes -= length;
        }
      }
    }
    return { targets, transfers };
  }

  private async copy(source: Stripe, transfers: readonly Transfer[]): Promise<void> {
    await this.cache.readAside(
      source,
      transfers.map(({ from, bytes }) => ({ at: from.at, into: bytes })),
    );
    for (const { from, to, bytes } of transfers) {
      for (const { pieceKey: key, skipBytes } of [from, to]) if (key) codec.mask(key, skipBytes, bytes, bytes);
    }
  }

  private repoint(source: number, transfers: readonly Transfer[]): void {
    const { extents } = this.context.keyList;
    const inOrder = transfers.toSorted((a, b) => a.from.at - b.from.at);
    for (const row of extents.inStripe(source)) {
      const shift = row.start - row.at;
      const replacements: ExtentRow[] = [];
      let start = row.start;
      for (const { from, to } of inOrder) {
        if (from.at + from.length <= row.at || from.at >= row.at + row.length) continue;
        const moved = clip({ ...row, ...to, start: from.at + shift }, row.start, endOf(row));
        if (moved.start > start) replacements.push(clip(row, start, moved.start));
        replacements.push(moved);
        start = endOf(moved);
      }
      if (replacements.length === 0) continue;
      if (start < endOf(row)) replacements.push(clip(row, start, endOf(row)));
      extents.repoint([row], replacements);
    }
  }

  private joinNeighbours(stripe: number): void {
    const { extents, epochs } = this.context.keyList;
    const era = ({ born }: ExtentRow): number => Math.min(born, epochs.lastFrozen + 1);
    const chains: ExtentRow[][] = [];
    for (const row of extents.inStripe(stripe).sort((a, b) => a.ino - b.ino || a.died - b.died || a.start - b.start)) {
      const last = chains.at(-1)?.at(-1);
      const sameFile = last?.ino === row.ino && last.died === row.died && era(last) === era(row);
      if (sameFile && endOf(last) === row.start && last.at + last.length === row.at) chains.at(-1)?.push(row);
      else chains.push([row]);
    }
    for (const chain of chains) {
      const [first, last] = [chain[0] as ExtentRow, chain.at(-1) as ExtentRow];
      if (first !== last) extents.repoint(chain, [{ ...first, length: endOf(last) - first.start }]);
    }
  }
}
