import type { Token } from '../../stores/store.js';
import { Chunker } from '../chunks/chunker.js';
import { capacityBytes, type Geometry } from '../codec/codec.js';
import { maskWithLocationKey, tokenChain } from '../codec/keys.js';
import { ScarfsError } from '../errors.js';
import { Batch } from '../guards/batch.js';
import type { GuardSettings } from '../guards/settings.js';
import type { KeyList } from '../keylist/keylist.js';
import { OF_REPLICA } from '../keylist/queues.js';
import type { Coding } from '../keylist/settings.js';
import { isStream } from '../keylist/shares.js';
import type { Placement } from '../keylist/stripes.js';
import { Role } from '../keylist/stripes.js';
import { quorumOf } from '../pool/coding.js';
import type { Pool } from '../pool/pool.js';
import type { VolumeStatus } from '../reports.js';
import { randomBetween, scheduleClock, type World } from '../world.js';
import { BufferPool } from './buffers.js';

const MIB = 1024 * 1024;
const GET_BATCH_UNITS = 4096;
const GET_BATCH_WAIT_MS = 1;

export function tokensOf({ locationKey, iv, holders }: Placement): Token[] {
  return iv ? tokenChain(maskWithLocationKey(locationKey, iv), holders.length) : [];
}

const stripePool = (sizeBytes: number): BufferPool => new BufferPool(sizeBytes, Math.min(56 * MIB, 80 * sizeBytes));

/** What every part of an open volume shares. */
export class Context {
  role: VolumeStatus['role'] = 'reader';
  readonly unitBuffers: BufferPool;
  readonly chunker: Chunker;
  /** What moves, deletions, ages and budgets go by. */
  readonly clockMs: () => number;
  /** When a reader or writer was last served. The mover yields to them. */
  foregroundMs = 0;
  /** Of what has been written since the opening, how much the volume had already. */
  sharedBytes = 0;
  /** Shuffles gets. Null unless there are decoys or other stripes to shuffle them with. */
  readonly gets: Batch | null;
  private plainBuffers: BufferPool;

  constructor(
    readonly keyList: KeyList,
    readonly pool: Pool,
    readonly world: World,
    readonly guards: GuardSettings,
    readonly log: (message: string) => void,
  ) {
    this.unitBuffers = new BufferPool(this.coding.unitSizeBytes, Math.min(80 * MIB, 320 * this.coding.unitSizeBytes));
    this.chunker = new Chunker(keyList);
    this.clockMs = scheduleClock(world);
    this.plainBuffers = stripePool(this.capacityBytes);
    this.gets = guards.decoys + guards.mixStripes > 0 ? new Batch(world, GET_BATCH_UNITS, GET_BATCH_WAIT_MS) : null;
  }

  get coding(): Coding {
    return this.keyList.settings.require('coding');
  }

  get capacityBytes(): number {
    return capacityBytes(this.coding);
  }

  /** For the bytes of one stripe under today's coding. */
  get stripeBuffers(): BufferPool {
    if (this.plainBuffers.sizeBytes !== this.capacityBytes) this.plainBuffers = stripePool(this.capacityBytes);
    return this.plainBuffers;
  }

  get poolTakesWrites(): boolean {
    return this.pool.writableDomains() >= quorumOf(this.coding);
  }

  get poolTakesRecords(): boolean {
    return this.pool.countDomains(this.pool.recordTakers()) >= quorumOf(this.coding);
  }

  requireWriter(): void {
    const { failure } = this.keyList.database;
    if (failure) throw failure;
    if (this.role === 'writer') return;
    const why = this.role === 'reader' ? 'is open for reading only' : 'was taken over by another machine';
    throw new ScarfsError('not-writer', `This volume ${why}.`);
  }

  /** A reader or writer is being served. */
  noteForeground(): void {
    this.foregroundMs = this.world.steadyMs();
  }

  geometryOf({ k, n }: { k: number; n: number }): Geometry {
    return { k, n, unitSizeBytes: this.coding.unitSizeBytes };
  }

  inBatch<T>(get: () => Promise<T>): Promise<T> {
    return this.gets?.add([get])[0] ?? get();
  }

  /** Queues the units of a placement for deletion from a cut on, each at its own random time. */
  discard(placement: Placement & { owner?: number; role?: Role }, cut = this.keyList.counters.cut): void {
    const { owner = 0, role } = placement;
    if (isStream(owner)) this.keyList.shares.noteDiscarded(owner, cut);
    if (placement.iv) this.keyList.digests.forget(placement.iv);
    for (const [link, token] of tokensOf(placement).entries()) {
      const holder = Math.abs(placement.holders[link] ?? 0);
      if (!this.pool.holders.has(holder)) continue;
      if (role === Role.replica) this.keyList.garbage.add({ holder, token, cut, dueMs: OF_REPLICA });
      else this.discardUnit(holder, token, cut);
    }
  }

  discardUnit(holder: number, token: Token, cut = this.keyList.counters.cut): void {
    const dueMs = Math.max(1, this.clockMs() + randomBetween(this.world, 0, this.guards.deleteDelayMs));
    this.keyList.garbage.add({ holder, token, cut, dueMs });
  }

  /** Whether every holder that has a unit of this stripe could take one of its successor. */
  isAllThere({ holders, n }: Placement): boolean {
    return holders.slice(0, n).every((id) => {
      const holder = this.pool.holders.get(id);
      return !holder || holder.writable || holder.member !== null || !this.pool.isStaying(holder);
    });
  }
}
