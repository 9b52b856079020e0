import { ValueWriter } from '../codec/values.js';
import { ignoreRefusal, isKind } from '../errors.js';
import { compressChanges } from '../keylist/compressed-changes.js';
import { NEVER_NAMED } from '../keylist/queues.js';
import type { Stripe } from '../keylist/stripes.js';
import { quorumOf } from '../pool/coding.js';
import type { Holder } from '../pool/holder.js';
import type { Context } from '../stripes/context.js';
import type { Draws } from '../stripes/draws.js';
import type { Backlog } from '../stripes/writing/backlog.js';
import type { Durability } from '../stripes/writing/durability.js';
import type { Scatter } from '../stripes/writing/scatter.js';
import type { Collector } from './collector.js';
import type { Copies } from './copies.js';
import type { Cut, Segment } from './head.js';
import { recordDescent } from './lineage.js';
import type { Publisher } from './publisher.js';
import { type CutKind, SegmentWriter } from './segment-writer.js';

/** What the empty pages of a new key-list take on disk. */
export const EMPTY_PAGES_BYTES = 74_000;
/** A checkpoint also lists the stripes that it replaces. The ballast's margin covers that. */
const TOLERATED_GROWTH = 1.15;

export interface CutterParts {
  readonly backlog: Pick<Backlog, 'closePack' | 'has' | 'ids' | 'landed' | 'losses' | 'moving' | 'progress'>;
  readonly collector: Pick<Collector, 'run'>;
  readonly copies: Copies;
  readonly draws: Pick<Draws, 'floor'>;
  readonly durability: Pick<Durability, 'flush'>;
  readonly publisher: Pick<Publisher, 'complete' | 'cut' | 'publish' | 'upToDate' | 'watch'>;
  readonly scatter: Pick<Scatter, 'batch' | 'put' | 'tooFew'>;
}

/** Makes one cut, and knows which changes the cuts so far have left out. */
export class Cutter {
  private readonly run: string;
  /** How many changes the newest cut holds. */
  private cutChanges = 0;
  private overflows = 0;
  private checkpointRequests = 0;
  /** Of the changes that were left to a checkpoint which has yet to succeed. */
  private droppedBytes = 0;
  /** The size of the key-list when its checkpoint turned out larger than the replica, and did not fit. */
  private outgrownAtBytes: number | null = null;
  /** The stripes that the newest cut has gone without. */
  private leftOut: readonly number[] = [];

  constructor(
    private readonly context: Context,
    private readonly parts: CutterParts,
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

  /** For a reader whose key-list has been brought to a later cut. What it had noted is for no cut of its own. */
  forgetChanges(): void {
    const { changes } = this.context.keyList;
    changes.dropDelta(changes.peekDelta().length);
    this.cutChanges = changes.poolChanges;
  }

  get checkpointDue(): boolean {
    const { state, changes } = this.context.keyList;
    return state.get('checkpointDue') === true || changes.overflows > this.overflows;
  }

  /** The most that a checkpoint would take on each keeper if it were written now. */
  get checkpointBytes(): number {
    const { database, changes } = this.context.keyList;
    const knownBytes =
      this.cutChanges < 0 || changes.overflows > this.overflows
        ? Number.POSITIVE_INFINITY
        : this.publishedBytes + this.droppedBytes + changes.deltaBytes;
    return Math.max(0, Math.min(knownBytes, database.usedBytes() - EMPTY_PAGES_BYTES));
  }

  /** Has the next cut write the whole key-list anew, which is how the replica's stripes move. */
  requestCheckpoint(): void {
    this.checkpointRequests++;
    this.context.keyList.state.set('checkpointDue', true);
  }

  get changesUncut(): boolean {
    const { changes, inodes } = this.context.keyList;
    return changes.lastAtStake > this.cutChanges || inodes.hasChanges;
  }

  get uncut(): boolean {
    const { changes, inodes } = this.context.keyList;
    return changes.poolChanges > this.cutChanges || inodes.hasChanges;
  }

  /** Whether units of files wait for the next cut to be deleted. A keeper that has missed cuts still has theirs too. */
  get freesRoom(): boolean {
    const { garbage } = this.context.keyList;
    const { copies, publisher } = this.parts;
    const { cut } = publisher.watch.confirmed;
    const keepsDeleted = (holder: Holder): boolean =>
      holder.takesRecords && garbage.countOnAfter(holder.id, copies.newestOn(holder)?.cut ?? cut) > 0;
    return garbage.countAfter(cut) > 0 || copies.bearers().some(keepsDeleted);
  }

  /** The keepers that could be given the next segment of this cut. */
  takersOf(cut: Pick<Cut, 'segments'>): Holder[] {
    const { copies } = this.parts;
    return copies.bearers().filter((holder) => holder.takesRecords && copies.has(holder, cut));
  }

  isQuorum(holders: readonly Holder[]): boolean {
    return this.context.pool.countDomains(holders) >= quorumOf(this.context.coding);
  }

  /** What was put and never named would otherwise take the room that the cut needs. */
  async clearFailedCuts(): Promise<void> {
    const { pool } = this.context;
    const stripes = this.stripesOutside(this.parts.publisher.cut.segments);
    this.discard(stripes, NEVER_NAMED);
    const isTight = pool.hasFullHolder;
    if (stripes.length === 0 && !isTight && !this.checkpointDue) return;
    await this.parts.collector.run('all');
    // So would the heads that only announced draws.
    if (this.parts.publisher.upToDate) await this.parts.publisher.complete(true).catch(ignoreRefusal);
    await pool.probeAll();
  }

  private stripesOutside(segments: readonly { id: number }[]): Stripe[] {
    return [...this.context.keyList.stripes.ofReplica()].filter(
      ({ owner }) => !segments.some(({ id }) => id === owner),
    );
  }

  private discard(stripes: readonly Stripe[], cut?: number): void {
    for (const stripe of stripes) {
      this.context.discard(stripe, cut);
      this.context.keyList.stripes.remove(stripe);
    }
  }

  /** The room that ballast has left is for deleting. A larger replica that deletes nothing would keep it for good. */
  private wouldEatReserve(holders: readonly Holder[]): boolean {
    const { database } = this.context.keyList;
    const hasGrown = this.outgrownAtBytes !== null && database.usedBytes() >= this.outgrownAtBytes;
    return hasGrown && !this.isQuorum(holders.filter(({ starved }) => !starved)) && !this.freesRoom;
  }

  private get publishedBytes(): number {
    const { segments, tail } = this.parts.publisher.cut;
    return segments.reduce((sum, { sizeBytes }) => sum + sizeBytes, tail.length);
  }

  /**
   * False if it must be made again. `onWaiting` is told if it leaves out stripes that do not fit, and `onCheckpoint`
   * whether every keeper with room took its copy.
   */
  async make(
    kind: CutKind,
    onWaiting: (error: unknown) => void,
    onCheckpoint: (isSpread: boolean) => void,
  ): Promise<boolean> {
    const { keyList, coding, world } = this.context;
    const { backlog, copies, draws, durability, publisher, scatter } = this.parts;
    const { changes } = keyList;
    const whole = kind !== 'delta';
    if (whole) {
      // A checkpoint that then waited in vain would have used up the reserve.
      backlog.closePack();
      await this.land(backlog.ids(), onWaiting);
      this.requestCheckpoint();
    }
    const [requests, overflows] = [this.checkpointRequests, changes.overflows];
    const kept = whole ? [] : publisher.cut.segments;
    const takers = this.takersOf({ segments: kept });
    if (!this.isQuorum(takers) || this.wouldEatReserve(takers)) throw scatter.tooFew(quorumOf(coding));
    const writer = new SegmentWriter(this.context, scatter, takers, kind);
    const { id, blob } = writer;
    const shrink = keyList.settings.get('saving')?.compress ? compressChanges : (rows: Buffer): Buffer => rows;
    if (whole) {
      this.droppedBytes += changes.deltaBytes;
      changes.dropDelta(changes.peekDelta().length);
      for (const page of keyList.checkpoint()) {
        await blob.write(shrink(page));
        await world.pause();
      }
    } else await blob.write(publisher.cut.tail);

    // The cut itself: nothing may be awaited until all of it is noted.
    this.discard(this.stripesOutside([...kept, { id }]));
    recordDescent(keyList, { run: this.run, number: keyList.counters.cut }, publisher.cut);
    durability.flush();
    backlog.closePack();
    const [waiting, delta, poolChanges] = [backlog.ids(), changes.peekDelta(), changes.poolChanges];
    const [number, floor, identity] = [keyList.counters.cut++, draws.floor, keyList.settings.require('identity')];
    const [holdersBefore, { losses }] = [keyList.holders.counter()(), backlog];

    await this.land(waiting, onWaiting);
    // If nothing has happened since but those landings, this cut leaves nothing for another.
    const stillWaiting = waiting.filter((one) => backlog.has(one));
    const landings = waiting.length - stillWaiting.length;
    const onlyLandings = changes.poolChanges - poolChanges === landings;
    const landed = new ValueWriter();
    for (const stripe of waiting.flatMap((one) => keyList.stripes.get(one) ?? []))
      landed.value(keyList.stripes.changeFor(stripe));
    for (const holder of keyList.holders.rows('id > ?', holdersBefore)) landed.value(keyList.holders.changeFor(holder));
    for (const part of [...delta, landed.bytes()]) await blob.write(shrink(part));
    const tail = blob.inline(coding.unitSizeBytes / 2 - 512);
    const segments: readonly Segment[] = tail ? kept : [...kept, await writer.finish()];
    // A stripe that landed with lost bytes must not be named without the rows that say so.
    if (changes.overflows !== overflows || backlog.losses !== losses) return false;
    if (!this.isQuorum(writer.holders)) throw scatter.tooFew(quorumOf(coding));
    const toleratedBytes = TOLERATED_GROWTH * this.publishedBytes + 2 * coding.unitSizeBytes;
    this.outgrownAtBytes = blob.sizeBytes > toleratedBytes ? keyList.database.usedBytes() : null;
    if (this.wouldEatReserve(writer.holders)) throw scatter.tooFew(quorumOf(coding));
    this.outgrownAtBytes = null;

    const cut = {
      run: this.run,
      number,
      floor,
      segments,
      tail: tail ?? Buffer.alloc(0),
      timeMs: Math.max(0, Math.floor(world.nowMs())),
    };
    await publisher.publish(cut, identity, whole, () => {
      if (changes.overflows === overflows) changes.dropDelta(delta.length);
      this.cutChanges = poolChanges + (onlyLandings ? landings : 0);
      this.overflows = overflows;
      this.leftOut = stillWaiting;
      if (this.checkpointRequests === requests) keyList.state.set('checkpointDue', false);
      if (!whole) return;
      this.droppedBytes = 0;
      onCheckpoint(takers.every((holder) => copies.has(holder, cut) || holder.starved));
    });
    return true;
  }

  /**
   * If stripes do not fit and files have been deleted, the cut goes without them: deleting must not wait for the
   * room that it would make. Until they have landed, a recovery names their files as lost, so each that does is worth a cut.
   */
  private async land(ids: readonly number[], onWaiting: (error: unknown) => void): Promise<void> {
    const { backlog, scatter } = this.parts;
    await scatter.batch.hurrying(backlog.landed(ids)).catch(async (error: unknown) => {
      const { freesRoom } = this;
      if (!isKind(error, 'full') || (!freesRoom && this.leftOut.length === 0)) throw error;
      while (backlog.moving) await scatter.batch.hurrying(backlog.progress.wait());
      if (!freesRoom && this.leftOut.every((id) => backlog.has(id))) throw error;
      onWaiting(error);
    });
  }
}
