/** The moves that change which stripe a byte is in: compaction, defragmenting, compressing anew and a new k or n. */

import { Layer, type Piece, type Vessel, type VesselSource } from '../../chunks/pieces.js';
import { pieceKey } from '../../codec/keys.js';
import { codec } from '../../codec/select.js';
import { isKind } from '../../errors.js';
import { chunkOf, clip, type Extent, type ExtentRow, endOf, sourceOf, storedBytes } from '../../keylist/extent.js';
import { isStream } from '../../keylist/shares.js';
import { Role, type Stripe } from '../../keylist/stripes.js';
import type { Context } from '../../stripes/context.js';
import type { DeadStripes } from '../../stripes/dead-stripes.js';
import type { StripeCache } from '../../stripes/reading/cache.js';
import type { Durability } from '../../stripes/writing/durability.js';
import type { Scatter } from '../../stripes/writing/scatter.js';
import { inParallel } from '../../turns.js';
import { firstAfter, groupBy, type Part, partsOf } from './parts.js';
import { joinNeighbours, repoint } from './pointers.js';
import { type Repeat, Reshaper } from './reshaper.js';
import { sequelsOf } from './sequels.js';

/** How many live bytes to hand to one call. */
export const REPACK_BYTES = 24 * 1024 * 1024;

export interface RepackTerms {
  /** By default all n. */
  readonly minUnits?: number;
  readonly usesReserve?: boolean;
  /** The extents are live ones of one file, and are cut into chunks anew. */
  readonly rechunks?: boolean;
  /** The extents are whole stripes. A chunk that begins in them is completed from the stripe where its file goes on. */
  readonly completesChunks?: boolean;
}

interface Target extends Vessel {
  readonly role: Role;
  readonly owner: number;
  readonly locationKey: Buffer;
}

/** A file's stripes are written under its key. Bytes that only a snapshot has get a new one. */
export function locationKeyFor({ keyList, world }: Context, ino: number): Buffer {
  return keyList.inodes.get(ino)?.body ?? world.randomBytes(32);
}

const byStart = (a: Extent, b: Extent): number => a.start - b.start;

/** A frame goes whole to the side where it ends. */
function splitAt(piece: Piece, sizeBytes: number): [Piece | null, Piece | null] {
  const { start, bytes } = piece;
  if (bytes.length <= sizeBytes) return [piece, null];
  if (piece.plainBytes || sizeBytes === 0) return [null, piece];
  return [
    { ...piece, bytes: bytes.subarray(0, sizeBytes) },
    { start: start + sizeBytes, bytes: bytes.subarray(sizeBytes), ...chunkOf(piece, sizeBytes) },
  ];
}

function withRepeats(laid: Extent[], repeats: readonly Repeat[]): Extent[] {
  laid.sort(byStart);
  const copies = repeats.flatMap(({ start, original, length }) =>
    laid
      .slice(firstAfter(laid, original, endOf), firstAfter(laid, original + length - 1, endOf) + 1)
      .map((extent) => clip(extent, original, original + length))
      .map((extent) => ({ ...extent, start: extent.start - original + start })),
  );
  return [...laid, ...copies].sort(byStart);
}

export class Repacker {
  constructor(
    private readonly context: Context,
    private readonly cache: Pick<StripeCache, 'isSound' | 'readAside'>,
    private readonly scatter: Pick<Scatter, 'put' | 'batch'>,
    private readonly deadStripes: Pick<DeadStripes, 'held'>,
    private readonly durability: Pick<Durability, 'relieveHome'>,
  ) {}

  /**
   * Writes the bytes of these extents to new stripes, then points every extent that has
   * those bytes by then at the new place. Files may so change freely while it works.
   */
  async repack(extents: readonly ExtentRow[], terms: RepackTerms = {}): Promise<void> {
    const { keyList, world } = this.context;
    const sources = new Map<number, Stripe>();
    for (const id of new Set(extents.map(({ stripe }) => stripe))) {
      const stripe = keyList.stripes.get(id);
      if (stripe?.iv) sources.set(id, stripe);
    }
    const due = extents.filter(({ stripe }) => sources.has(stripe));
    const sequels = terms.completesChunks ? sequelsOf(this.context, due) : [];
    const sequelStripes = new Set(sequels.map(({ stripe }) => stripe));
    for (const id of sequelStripes) sources.set(id, keyList.stripes.get(id) as Stripe);
    const parts = partsOf([...due, ...sequels]);
    const bySource = groupBy(parts, ({ from }) => from.stripe);
    const takesNewChunk = ({ ino, died }: ExtentRow): boolean =>
      terms.rechunks === true && ino === extents[0]?.ino && died === 0;
    const pointTo = (moved: readonly Extent[], id: number): void =>
      repoint(keyList, id, bySource.get(id) ?? [], moved, takesNewChunk);
    // A chunk that is found elsewhere may be gone after the next wait.
    const reshaper = new Reshaper(this.context, this.cache, sources, terms.rechunks === true, (shared) => {
      const indexOf = (position: number): number =>
        firstAfter(parts, position, (part) => part.position + part.from.length);
      const touched = parts.slice(indexOf(shared[0]?.start ?? 0), indexOf(endOf(shared.at(-1) as Extent) - 1) + 1);
      for (const id of new Set(touched.map(({ from }) => from.stripe))) pointTo(shared, id);
      if (terms.rechunks) for (const id of new Set(shared.map(({ stripe }) => stripe))) joinNeighbours(keyList, id);
    });
    const stored = new Map<Part, Buffer>();
    await inParallel(bySource, 8, ([id, group]) =>
      this.read(sources.get(id) as Stripe, group, stored).catch((error) => {
        if (!sequelStripes.has(id) || !isKind(error, 'unreadable')) throw error;
      }),
    );
    for (const part of parts) {
      const bytes = stored.get(part);
      if (bytes) await reshaper.add(part, bytes, sequelStripes.has(part.from.stripe));
    }
    await reshaper.finish();
    const targets: Target[] = [];
    try {
      const moved = withRepeats(this.layOut(reshaper.pieces, targets), reshaper.repeats);
      await this.scatter.batch.hurrying(inParallel(targets, 64, (target) => this.store(target, terms)));
      for (const id of bySource.keys()) {
        pointTo(moved, id);
        this.durability.relieveHome(false);
        await world.pause();
      }
      for (const { id, role } of targets)
        if (role === Role.own || this.context.chunker.isOn) joinNeighbours(keyList, id);
    } finally {
      for (const { id, buffer } of targets) {
        this.deadStripes.held.delete(id);
        this.context.stripeBuffers.give(buffer);
      }
    }
  }

  /** Notes what is stored for each part, unmasked. The parts of one frame get the same buffer. */
  private async read(source: Stripe, parts: readonly Part[], stored: Map<Part, Buffer>): Promise<void> {
    const groups = groupBy(parts, (part) => (part.from.frameBytes ? sourceOf(part.from) : part));
    const ranges = [...groups.values()].map((group) => {
      const { from } = group[0] as Part;
      const into = Buffer.allocUnsafe(Math.min(storedBytes(from), source.sizeBytes + 1));
      return { from, at: from.at, into, group };
    });
    await this.cache.readAside(source, ranges);
    for (const { from, into, group } of ranges) {
      if (from.pieceKey) codec.mask(from.pieceKey, from.skipBytes, into, into);
      for (const part of group) stored.set(part, into);
    }
  }

  /** As when files are written: whole stripes of one file are its own, and the rest is packed. */
  private layOut(piecesByFile: ReadonlyMap<number, readonly Piece[]>, targets: Target[]): Extent[] {
    const { keyList, world, coding, capacityBytes, stripeBuffers } = this.context;
    const vessels = (role: Role, owner: number, key: () => Buffer): VesselSource => {
      let open: Target | undefined;
      return (leastBytes) => {
        if (!open || open.sizeBytes + leastBytes > capacityBytes) {
          open = {
            id: keyList.counters.stripe++,
            role,
            owner,
            locationKey: key(),
            buffer: stripeBuffers.take(),
            sizeBytes: 0,
          };
          targets.push(open);
        }
        return open;
      };
    };
    const packs = vessels(Role.pack, 0, () => world.randomBytes(32));
    return [...piecesByFile].flatMap(([ino, pieces]) => {
      const mayPack = coding.pack && !isStream(ino);
      const locationKey = locationKeyFor(this.context, ino);
      const owns = vessels(Role.own, ino, () => locationKey);
      let [leftBytes, last] = [
        pieces.reduce((sum, { bytes }) => sum + bytes.length, 0),
        undefined as Vessel | undefined,
      ];
      const own = new Layer(null, (leastBytes) => (last = owns(leastBytes)));
      const packed = new Layer(pieceKey(locationKey, world.randomBytes(16)), packs);
      for (const piece of pieces) {
        const roomBytes = last ? capacityBytes - last.sizeBytes : 0;
        const wholeBytes = Math.floor(Math.max(0, leftBytes - roomBytes) / capacityBytes) * capacityBytes;
        const [first, rest] = splitAt(piece, mayPack ? roomBytes + wholeBytes : leftBytes);
        if (first) own.lay(first);
        if (rest) packed.lay(rest);
        leftBytes -= piece.bytes.length;
      }
      return [...own.extents, ...packed.extents];
    });
  }

  private store({ buffer, ...target }: Target, terms: RepackTerms): Promise<void> {
    const { keyList, coding, chunker, clockMs } = this.context;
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
      keyList.stripes.put({ ...target, ...placement, writtenMs: clockMs(), level: chunker.moveLevel });
      keyList.extents.touched.add(target.id);
    });
  }
}
