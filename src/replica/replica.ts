import { capacityBytes } from '../codec/codec.js';
import { ValueWriter } from '../codec/values.js';
import { isKind, ScarfsError } from '../errors.js';
import { Role, type Stripe } from '../keylist/stripes.js';
import { quorumOf } from '../pool/coding.js';
import { roomIn } from '../pool/room.js';
import type { Context } from '../stripes/context.js';
import type { DeadStripes } from '../stripes/dead-stripes.js';
import type { Draws } from '../stripes/draws.js';
import type { Backlog } from '../stripes/writing/backlog.js';
import type { Durability } from '../stripes/writing/durability.js';
import type { Scatter } from '../stripes/writing/scatter.js';
import { Coalesced } from '../turns.js';
import { BlobWriter } from './blob.js';
import type { Collector } from './collector.js';
import type { Segment } from './head.js';
import type { Publisher } from './publisher.js';

/** What an empty key-list takes on disk. */
const EMPTY_KEY_LIST_BYTES = 100_000;
const SEGMENT_REF_BYTES = 100;
/** A head, a marker, and the rounding up of a delta. */
const CUT_UNITS = 3;

export interface ReplicaParts {
  readonly backlog: Backlog;
  readonly collector: Collector;
  readonly draws: Draws;
  readonly durability: Durability;
  readonly publisher: Publisher;
  readonly deadStripes: DeadStripes;
  readonly scatter: Scatter;
  /** What rides on the cuts: a new index goes into one, and is pinned once that is confirmed. */
  readonly shares: { readonly due: boolean; index(): Promise<boolean>; readonly pins: { publish(): Promise<void> } };
}

/** Keeps the key-list's copy in the pool up to date, one cut at a time. */
export class Replica {
  private readonly run: string;
  /** How many changes the newest cut holds. */
  private cutChanges = 0;
  private overflows = 0;
  private checkpointRequests = 0;
  private readonly commits = new Coalesced(() => this.commitNow());

  constructor(
    private readonly context: Context,
    private readonly parts: ReplicaParts,
  ) {
    const { keyList, world } = context;
    this.run = world.randomBytes(8).toString('hex');
    // The changes that an earlier run did not replicate were listed only in its memory.
    const uncut = keyList.state.get('uncut') ?? 'nothing';
    if (uncut !== 'nothing') {
      this.cutChanges = -1;
      if (uncut === 'changes') keyList.changes.lastAtStake = keyList.changes.poolChanges;
      this.requestCheckpoint();
    }
  }

  /** Call when every row is up to date, so that the next opening knows what the replica lacks. */
  recordUncut(): void {
    this.context.keyList.state.set('uncut', this.changesUncut ? 'changes' : this.uncut ? 'chores' : 'nothing');
  }

  /** Whether losing this machine would lose a change. */
  get behind(): boolean {
    const { publisher } = this.parts;
    return this.changesUncut || publisher.watch.confirmed.cut !== publisher.cut.number;
  }

  get checkpointDue(): boolean {
    const { state, changes } = this.context.keyList;
    return state.get('checkpointDue') === true || changes.overflows > this.overflows;
  }

  /** Whether `commit` may have anything to do. */
  get due(): boolean {
    return (
      this.uncut || this.checkpointDue || !this.parts.publisher.upToDate || this.isBloated(0) || this.parts.shares.due
    );
  }

  /** Has the next cut write the whole key-list anew, which is how the replica's stripes move. */
  requestCheckpoint(): void {
    this.checkpointRequests++;
    this.context.keyList.state.set('checkpointDue', true);
  }

  /** When it returns, everything done before the call is in the pool, on a quorum of stores at least. */
  commit(): Promise<void> {
    return this.commits.run();
  }

  /** The same, and deletes at once all that the replica no longer needs. */
  async commitAndCollect(): Promise<void> {
    const collect = (): Promise<void> => this.parts.collector.run(Number.MAX_SAFE_INTEGER);
    await this.commit();
    // The stripes that landed with that cut may have emptied others.
    if (this.context.keyList.extents.touched.size > 0) await this.commit();
    await collect();
    if (this.due) await this.commit().then(collect);
  }

  idle(): Promise<void> {
    return this.commits.idle();
  }

  private get changesUncut(): boolean {
    const { changes, inodes } = this.context.keyList;
    return changes.lastAtStake > this.cutChanges || inodes.hasChanges;
  }

  private get uncut(): boolean {
    const { changes, inodes } = this.context.keyList;
    return changes.poolChanges > this.cutChanges || inodes.hasChanges;
  }

  /** Whether deltas and dead rows have made the replica much larger than a checkpoint would be. */
  private isBloated(moreBytes: number): boolean {
    const { keyList, coding, capacityBytes: capacity } = this.context;
    const { segments } = this.parts.publisher.cut;
    if (segments.length * SEGMENT_REF_BYTES > coding.unitSizeBytes / 8) return true;
    let storedBytes = moreBytes;
    for (const segment of segments) {
      const each = capacityBytes(this.context.geometryOf(segment));
      storedBytes += Math.ceil(segment.sizeBytes / each) * each;
    }
    return (
      storedBytes > 2 * (keyList.database.usedBytes() - EMPTY_KEY_LIST_BYTES) + 3 * capacity + EMPTY_KEY_LIST_BYTES
    );
  }

  private async commitNow(): Promise<void> {
    const { durability, deadStripes, publisher, scatter, shares } = this.parts;
    durability.flush();
    await deadStripes.run();
    if (await shares.index()) await deadStripes.run();
    if (this.uncut || this.checkpointDue || this.isBloated(0)) {
      if (!this.context.poolTakesWrites) throw scatter.tooFew(quorumOf(this.context.coding));
      await this.clearFailedCuts();
      await this.makeCut();
    }
    // An older head is worth keeping while the newest may point to stripes that a rollback took.
    await publisher.complete(!this.checkpointDue);
    await shares.pins.publish();
  }

  /** Their stripes would otherwise wait for a cut that succeeds, and might take the room that it needs. */
  private async clearFailedCuts(): Promise<void> {
    const stripes = this.stripesOutside(this.parts.publisher.cut.segments);
    if (stripes.length === 0) return;
    await this.parts.collector.deleteUnpublished(stripes);
    this.discard(stripes);
    await this.context.pool.probeAll();
  }

  private stripesOutside(segments: readonly { id: number }[]): Stripe[] {
    return [...this.context.keyList.stripes.ofReplica()].filter(
      ({ owner }) => !segments.some(({ id }) => id === owner),
    );
  }

  private discard(stripes: readonly Stripe[]): void {
    for (const stripe of stripes) {
      this.context.discard(stripe);
      this.context.keyList.stripes.remove(stripe);
    }
  }

  private async makeCut(): Promise<void> {
    const { keyList, coding, world } = this.context;
    const { backlog, draws, durability, publisher, scatter } = this.parts;
    const { changes } = keyList;
    const whole = this.checkpointDue || this.isBloated(changes.deltaBytes);
    if (whole) {
      // A checkpoint that then waited in vain would have used up the reserve.
      backlog.closePack();
      await scatter.batch.hurrying(this.land(backlog.ids(), keyList.database.usedBytes() - EMPTY_KEY_LIST_BYTES));
      this.requestCheckpoint();
    }
    const [requests, overflows] = [this.checkpointRequests, changes.overflows];
    const id = keyList.counters.stripe++;
    const blob = this.blobWriter(id);
    const kept = whole ? [] : publisher.cut.segments;
    if (whole) {
      changes.dropDelta(changes.peekDelta().length);
      for (const page of keyList.checkpoint()) {
        await blob.write(page);
        await world.pause();
      }
    } else await blob.write(publisher.cut.tail);

    // The cut itself: nothing may be awaited until all of it is noted.
    this.discard(this.stripesOutside([...kept, { id }]));
    durability.flush();
    backlog.closePack();
    const [waiting, delta, poolChanges] = [backlog.ids(), changes.peekDelta(), changes.poolChanges];
    const [number, floor, identity] = [keyList.counters.cut++, draws.floor, keyList.settings.require('identity')];
    const holdersBefore = keyList.holders.counter()();

    await scatter.batch.hurrying(this.land(waiting, changes.deltaBytes));
    // If nothing has happened since but those landings, this cut leaves nothing for another.
    const onlyLandings = changes.poolChanges - poolChanges === waiting.length;
    const landed = new ValueWriter();
    for (const stripe of waiting.flatMap((one) => keyList.stripes.get(one) ?? []))
      landed.value(keyList.stripes.changeFor(stripe));
    for (const holder of keyList.holders.rows('id > ?', holdersBefore)) landed.value(keyList.holders.changeFor(holder));
    for (const part of [...delta, landed.bytes()]) await blob.write(part);
    const tail = blob.inline(coding.unitSizeBytes / 2 - 512);
    const segments: readonly Segment[] = tail ? kept : [...kept, { ...(await blob.finish()), id }];
    if (changes.overflows !== overflows)
      throw new ScarfsError('failed', 'The key-list changes faster than the pool takes it.');

    const cut = { run: this.run, number, floor, segments, tail: tail ?? Buffer.alloc(0) };
    await publisher.publish(cut, identity, () => {
      if (changes.overflows === overflows) changes.dropDelta(delta.length);
      this.cutChanges = poolChanges + (onlyLandings ? waiting.length : 0);
      this.overflows = overflows;
      if (this.checkpointRequests === requests) keyList.state.set('checkpointDue', false);
    });
  }

  /** Stripes may use the reserve if they all fit in it, and the cut that waits for them frees as much. */
  private async land(ids: readonly number[], rowBytes: number): Promise<void> {
    const { keyList, pool, coding } = this.context;
    const { backlog } = this.parts;
    try {
      await backlog.landed(ids);
    } catch (error) {
      const left = ids.filter((id) => backlog.has(id)).length;
      const cutBytes = CUT_UNITS * coding.unitSizeBytes + Math.max(0, rowBytes) / coding.k;
      if (!isKind(error, 'full') || keyList.garbage.count() < left * coding.n) throw error;
      if (roomIn(pool, coding, cutBytes).acceptableStripes < left) throw error;
      await backlog.landed(ids, true);
    }
  }

  private blobWriter(owner: number): BlobWriter {
    const { keyList, coding, world } = this.context;
    const { scatter } = this.parts;
    const shipment = { locationKey: world.randomBytes(32), geometry: coding, usesReserve: true };
    return new BlobWriter(coding, (plain) =>
      scatter.batch.hurrying(
        scatter.put({ ...shipment, plain }, (placement) => {
          const id = keyList.counters.stripe++;
          keyList.stripes.put({
            ...placement,
            id,
            role: Role.replica,
            owner,
            sizeBytes: plain.length,
            writtenMs: world.nowMs(),
          });
          return placement;
        }),
      ),
    );
  }
}
