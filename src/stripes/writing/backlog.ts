import { Layer, type Piece, type Vessel } from '../../chunks/pieces.js';
import type { Geometry } from '../../codec/codec.js';
import { pieceKey } from '../../codec/keys.js';
import { messageOf, ScarfsError } from '../../errors.js';
import type { Frame, FrameRef } from '../../home/frames.js';
import type { Journal } from '../../home/journal.js';
import { lostFromJournal } from '../../home/journal.js';
import type { JournaledBytes, JournaledStripes } from '../../home/replay.js';
import type { Extent } from '../../keylist/extent.js';
import { MAX_EXTENT_BYTES } from '../../keylist/extent.js';
import { Role, type Stripe } from '../../keylist/stripes.js';
import { quorumOf } from '../../pool/coding.js';
import { Signal } from '../../turns.js';
import type { Context } from '../context.js';
import type { Scatter } from './scatter.js';

interface Waiting {
  readonly id: number;
  readonly stripe: Stripe;
  /** Null once the bytes are only in the journal. */
  buffer: Buffer | null;
  sizeBytes: number;
  journaledBytes: number;
  readonly frames: JournaledBytes[];
  phase: 'filling' | 'queued' | 'leaving';
  /** Ranges whose frames have gone bad. They hold zeros, and no extent points to them. */
  readonly lost: [from: number, to: number][];
}

export const BACKLOG_MEMORY_BYTES = 48 * 1024 * 1024;
const MAX_LEAVING = 256;
const RETRY_MS = 1000;

/**
 * The stripes that extents already point to but that are not in the pool yet. Their bytes are in memory
 * and, once somebody needs them to be durable, in the journal.
 */
export class Backlog {
  /** Woken whenever a stripe lands or fails to. */
  readonly progress = new Signal();
  memoryBytes = 0;
  /** Why the last stripe could not be stored, until one can. */
  obstacle: ScarfsError | null = null;
  /** False keeps every stripe here. */
  mayShip = false;
  /** Counts the times that bytes turned out to be lost from the journal. */
  losses = 0;
  private readonly waiting = new Map<number, Waiting>();
  private readonly queue = new Set<Waiting>();
  private readonly unjournaled = new Set<Waiting>();
  private pack: Waiting | null = null;
  private leaving = 0;
  private leavingBytes = 0;
  private retryAtMs = 0;
  private lastLoaded: { id: number; bytes: Buffer } | null = null;

  constructor(
    private readonly context: Context,
    private readonly scatter: Scatter,
    private readonly journal: Journal,
    private readonly onLanded: (stripe: Stripe) => void,
  ) {}

  get count(): number {
    return this.waiting.size;
  }

  get moving(): boolean {
    return this.leaving > 0;
  }

  ids(): number[] {
    return [...this.waiting.keys()];
  }

  has(id: number): boolean {
    return this.waiting.has(id);
  }

  pendingBytes(): number {
    let bytes = 0;
    for (const { sizeBytes } of this.waiting.values()) bytes += sizeBytes;
    return bytes;
  }

  /** Takes up the stripes that were waiting when the volume was last open. */
  resume(framesOf: JournaledStripes): void {
    for (const stripe of [...this.context.keyList.stripes.waiting()]) {
      const frames = framesOf.get(stripe.id) ?? [];
      const sizeBytes = Math.max(0, ...frames.map(({ at, length }) => at + length));
      const one: Waiting = {
        id: stripe.id,
        stripe,
        buffer: null,
        sizeBytes,
        journaledBytes: sizeBytes,
        frames,
        lost: [],
        phase: 'queued',
      };
      this.waiting.set(stripe.id, one);
      this.queue.add(one);
      let covered = 0;
      for (const { at, length } of [...frames, { at: MAX_EXTENT_BYTES, length: 0 }]) {
        if (at > covered) this.noteLost(one, covered, at);
        covered = at + length;
      }
    }
  }

  /** Takes over a buffer from `stripeBuffers` that holds only one file's bytes, and returns its stripe's id. */
  addWhole(ino: number, locationKey: Buffer, buffer: Buffer, sizeBytes: number): number {
    const one = this.begin(Role.own, ino, locationKey, buffer);
    one.sizeBytes = sizeBytes;
    this.send(one);
    return one.id;
  }

  /** Copies pieces of one file into the open pack or, with packing off, into stripes of its own. */
  addPieces(ino: number, locationKey: Buffer, pieces: readonly Piece[]): Extent[] {
    const { world, coding } = this.context;
    const key = coding.pack ? pieceKey(locationKey, world.randomBytes(16)) : null;
    const roomBytes = (): number => (this.pack?.buffer?.length ?? 0) - (this.pack?.sizeBytes ?? 0);
    const layer = new Layer(key, (leastBytes) => {
      if (roomBytes() < leastBytes) this.closePack();
      this.pack ??= key ? this.begin(Role.pack, 0, world.randomBytes(32)) : this.begin(Role.own, ino, locationKey);
      this.unjournaled.add(this.pack);
      return this.pack as Vessel;
    });
    for (const piece of pieces) layer.lay(piece);
    if (!key || roomBytes() === 0) this.closePack();
    return layer.extents;
  }

  /** Sends the open pack on its way, however little it holds. */
  closePack(): void {
    const { pack } = this;
    this.pack = null;
    if (pack) this.send(pack);
  }

  /** False if the stripe is not waiting. */
  read(id: number, at: number, into: Buffer): boolean {
    const one = this.waiting.get(id);
    if (!one) return false;
    if (at + into.length > one.sizeBytes) throw lostFromJournal();
    if (!one.buffer && this.lastLoaded?.id !== id) this.lastLoaded = { id, bytes: this.load(one) };
    const bytes = one.buffer ?? (this.lastLoaded?.bytes as Buffer);
    if (!one.buffer && one.lost.some(([from, to]) => from < at + into.length && at < to)) throw lostFromJournal();
    bytes.copy(into, 0, at, at + into.length);
    return true;
  }

  /** Forgets a stripe that nothing points to. False if it is already leaving. */
  drop(id: number): boolean {
    const one = this.waiting.get(id);
    if (one?.phase === 'leaving') return false;
    if (one === this.pack) this.pack = null;
    if (one) this.forget(one);
    return true;
  }

  /** Bytes that the journal lacks. `leavingOnly` counts those that may land before it needs them. */
  unjournaledBytes(leavingOnly = false): number {
    let bytes = 0;
    for (const one of this.unjournaled) {
      if (!leavingOnly || one.phase === 'leaving') bytes += one.sizeBytes - one.journaledBytes;
    }
    return bytes;
  }

  /** Appends the bytes that the journal lacks, and then `last`. */
  writeJournal(last: readonly Frame[]): void {
    const stripes = [...this.unjournaled].filter((one) => one.sizeBytes > one.journaledBytes);
    const frames = stripes.map(({ stripe, buffer, journaledBytes, sizeBytes }) => ({
      stripe: stripe.id,
      at: journaledBytes,
      bytes: (buffer as Buffer).subarray(journaledBytes, sizeBytes),
    }));
    const refs = this.journal.append([...frames, ...last]);
    for (const [index, one] of stripes.entries()) {
      one.frames.push({
        ...(refs[index] as FrameRef),
        at: one.journaledBytes,
        length: one.sizeBytes - one.journaledBytes,
      });
      one.journaledBytes = one.sizeBytes;
    }
    this.unjournaled.clear();
  }

  /** Frees the memory of queued stripes that the journal holds. */
  spill(): void {
    for (const one of this.queue) if (!this.unjournaled.has(one)) this.release(one);
  }

  segmentsInUse(): Set<number> {
    const numbers = new Set<number>();
    for (const { frames } of this.waiting.values()) for (const { segment } of frames) numbers.add(segment.number);
    return numbers;
  }

  /** Starts as many queued stripes as fit in memory. `now` does not wait out an earlier failure. */
  ship(now = false): void {
    const { world, pool } = this.context;
    if (this.queue.size === 0 || !this.mayShip || (!now && world.steadyMs() < this.retryAtMs)) return;
    const domains = pool.writableDomains();
    for (const one of this.queue) {
      if (this.leaving >= MAX_LEAVING || (!one.buffer && this.leavingBytes >= BACKLOG_MEMORY_BYTES)) return;
      const needed = quorumOf(this.geometryFor(one));
      if (domains < needed) {
        this.obstacle = this.scatter.tooFew(needed);
        return;
      }
      void this.land(one);
    }
  }

  /** Waits until these stripes are in the pool, or throws what keeps them out. */
  async landed(ids: readonly number[]): Promise<void> {
    this.obstacle = null;
    this.ship(true);
    for (const id of ids) {
      while (this.waiting.has(id)) {
        if (!this.moving || (this.obstacle && this.waiting.get(id)?.phase !== 'leaving')) {
          throw this.obstacle ?? new ScarfsError('not-writer', 'This volume may not write to the pool.');
        }
        await this.progress.wait();
      }
    }
  }

  private begin(role: Role, owner: number, locationKey: Buffer, buffer = this.context.stripeBuffers.take()): Waiting {
    const { keyList, coding } = this.context;
    const { k, n } = coding;
    const id = keyList.counters.stripe++;
    const stripe = {
      id,
      role,
      owner,
      k,
      n,
      locationKey,
      iv: null,
      holders: [],
      draw: -1,
      sizeBytes: 0,
      writtenMs: 0,
      level: this.context.chunker.writeLevel,
    };
    keyList.stripes.put(stripe);
    keyList.extents.touched.add(id);
    const one: Waiting = {
      id,
      stripe,
      buffer,
      sizeBytes: 0,
      journaledBytes: 0,
      frames: [],
      lost: [],
      phase: 'filling',
    };
    this.waiting.set(id, one);
    this.unjournaled.add(one);
    this.memoryBytes += buffer.length;
    return one;
  }

  /** Its k has fixed its size, but n may have been lowered since to leave dead stores behind. */
  private geometryFor({ stripe }: Waiting): Geometry {
    const { coding } = this.context;
    return this.context.geometryOf(stripe.k === coding.k ? coding : stripe);
  }

  private send(one: Waiting): void {
    one.phase = 'queued';
    this.queue.add(one);
    this.ship();
  }

  private async land(one: Waiting): Promise<void> {
    const { context } = this;
    one.phase = 'leaving';
    this.queue.delete(one);
    this.leaving++;
    this.leavingBytes += one.sizeBytes;
    try {
      const plain = one.buffer?.subarray(0, one.sizeBytes) ?? this.load(one);
      const [{ locationKey }, geometry] = [one.stripe, this.geometryFor(one)];
      const shipment = { plain, locationKey, geometry, admitted: true };
      await this.scatter.put(shipment, (placement) => {
        const stripe = { ...one.stripe, ...placement, sizeBytes: plain.length, writtenMs: context.clockMs() };
        context.keyList.stripes.put(stripe);
        this.forget(one);
        if (context.world.steadyMs() >= this.retryAtMs) this.obstacle = null;
        this.onLanded(stripe);
      });
    } catch (error) {
      this.obstacle =
        error instanceof ScarfsError ? error : new ScarfsError('failed', messageOf(error), { cause: error });
      this.retryAtMs = context.world.steadyMs() + RETRY_MS;
      one.phase = 'queued';
      this.queue.add(one);
    }
    this.leaving--;
    this.leavingBytes -= one.sizeBytes;
    this.ship();
    this.progress.wake();
  }

  private load(one: Waiting): Buffer {
    const bytes = Buffer.alloc(one.sizeBytes);
    for (const ref of one.frames) {
      const frame = this.journal.readFrame(ref);
      if (frame) frame.bytes.copy(bytes, ref.at);
      else if (!one.lost.some(([from]) => from === ref.at)) {
        this.journal.keepAside(ref.segment);
        this.noteLost(one, ref.at, ref.at + ref.length);
      }
    }
    return bytes;
  }

  private noteLost(one: Waiting, from: number, to: number): void {
    one.lost.push([from, to]);
    this.context.keyList.extents.markLost(one.stripe.id, from, to);
    this.losses++;
  }

  private release(one: Waiting): void {
    if (!one.buffer) return;
    this.memoryBytes -= one.buffer.length;
    this.context.stripeBuffers.give(one.buffer);
    one.buffer = null;
  }

  private forget(one: Waiting): void {
    this.release(one);
    this.waiting.delete(one.stripe.id);
    this.queue.delete(one);
    this.unjournaled.delete(one);
    if (this.waiting.size === 0) this.obstacle = null;
  }
}
