import { capacityBytes, payloadBytes } from '../codec/codec.js';
import { isKind, ScarfsError } from '../errors.js';
import type { Ballast } from '../pool/ballast.js';
import { quorumOf } from '../pool/coding.js';
import type { Context } from '../stripes/context.js';
import type { DeadStripes } from '../stripes/dead-stripes.js';
import type { Backlog } from '../stripes/writing/backlog.js';
import { Coalesced } from '../turns.js';
import { Cutter, type CutterParts, EMPTY_PAGES_BYTES } from './cutter.js';
import { Jettison } from './jettison.js';
import type { Publisher } from './publisher.js';
import type { CutKind } from './segment-writer.js';

/** What an empty key-list takes on disk. */
const EMPTY_KEY_LIST_BYTES = 104_000;
const SEGMENT_REF_BYTES = 180;
/** A keeper that fails to take its copy must not cost a checkpoint at every cut. */
const FIRST_CATCH_UP_WAIT_MS = 15_000;
const LAST_CATCH_UP_WAIT_MS = 3_600_000;
const ATTEMPTS = 3;

type Checkpoint = Exclude<CutKind, 'delta'>;

export interface ReplicaParts extends CutterParts {
  readonly backlog: CutterParts['backlog'] & Pick<Backlog, 'count' | 'obstacle'>;
  readonly ballast: Pick<Ballast, 'adjust' | 'beforeCheckpoint' | 'beforeGrowth' | 'isLaid'>;
  readonly deadStripes: Pick<DeadStripes, 'run'>;
  readonly publisher: CutterParts['publisher'] & Pick<Publisher, 'hasTerm' | 'idle' | 'superseded' | 'wantsTwin'>;
  /** What rides on the cuts: a new index goes into one, and is pinned once that is confirmed. */
  readonly shares: { readonly due: boolean; index(): Promise<boolean>; readonly pins: { publish(): Promise<void> } };
}

/** Keeps the key-list's copy in the pool up to date: decides when a cut is due, and of which kind. */
export class Replica {
  readonly cutter: Cutter;
  private readonly jettison: Jettison;
  private catchUp = { notBeforeMs: 0, waitMs: FIRST_CATCH_UP_WAIT_MS };
  private lackedRoom = false;
  private readonly commits = new Coalesced(async () => {
    try {
      await this.commitMakingRoom();
      this.lackedRoom = false;
    } catch (error) {
      this.lackedRoom = isKind(error, 'full');
      throw error;
    }
  });

  constructor(
    private readonly context: Context,
    private readonly parts: ReplicaParts,
  ) {
    this.cutter = new Cutter(context, parts);
    this.jettison = new Jettison(context, parts);
  }

  /** Whether losing this machine would lose a change. */
  get behind(): boolean {
    const { publisher } = this.parts;
    return this.cutter.changesUncut || publisher.watch.confirmed.cut !== publisher.cut.number;
  }

  /** Whether the last commit lacked room, and the next would free none. Only a merge can help then. */
  get isStuck(): boolean {
    return this.lackedRoom && !this.cutter.freesRoom;
  }

  /** Whether `commit` may have anything to do. */
  get due(): boolean {
    return (
      this.cutter.uncut ||
      this.cutter.checkpointDue ||
      !this.parts.publisher.upToDate ||
      this.isBloated(0) ||
      this.parts.shares.due ||
      this.mustCatchUp
    );
  }

  requestCheckpoint(): void {
    this.cutter.requestCheckpoint();
  }

  /** When it returns, everything done before the call is in the pool, on a quorum of stores at least. */
  commit(): Promise<void> {
    return this.commits.run();
  }

  /** The same, and deletes at once all that the replica no longer needs. */
  async commitAndCollect(): Promise<void> {
    const { collector, ballast, backlog, publisher } = this.parts;
    const round = async (): Promise<void> => {
      try {
        await this.commit();
        // The stripes that landed with that cut may have emptied others.
        if (this.context.keyList.extents.touched.size > 0) await this.commit();
      } finally {
        await collector.run('all');
        await ballast.adjust(true);
      }
    };
    this.catchUp.notBeforeMs = 0;
    const confirmed = publisher.watch.confirmed.cut;
    await round().catch((error: unknown) => {
      // The cut may have gone without the stripes that wait, to make room for them.
      if (!isKind(error, 'full') || backlog.count === 0 || publisher.watch.confirmed.cut === confirmed) throw error;
    });
    if (!this.due && backlog.count === 0) return;
    await this.context.pool.probeAll();
    await round();
  }

  /** A store's refusal stands until it has taken a request of that kind. Call before work that would be refused for it. */
  async retryRefusals(): Promise<void> {
    if ([...this.context.pool.holders.values()].some(({ refusals }) => refusals.put ?? refusals.delete))
      await this.commitAndCollect().catch((error: unknown) => error instanceof ScarfsError || Promise.reject(error));
  }

  /** Call when changes have paused. */
  async rest(): Promise<void> {
    if (this.parts.publisher.wantsTwin && !this.behind) await this.parts.publisher.complete(true, true);
    await this.parts.publisher.idle();
  }

  idle(): Promise<void> {
    return this.commits.idle();
  }

  /** Whether a keeper lacks its whole copy and could take one. Only a checkpoint gives it that. */
  private get mustCatchUp(): boolean {
    const { publisher, copies } = this.parts;
    if (this.context.world.steadyMs() < this.catchUp.notBeforeMs || !this.context.poolTakesWrites) return false;
    return (
      publisher.cut.segments.some((segment) => !segment.copies) ||
      copies.lacking(publisher.cut).some(({ writable }) => writable)
    );
  }

  private putOffCatchingUp(isSpread: boolean): void {
    const waitMs = isSpread ? FIRST_CATCH_UP_WAIT_MS : Math.min(2 * this.catchUp.waitMs, LAST_CATCH_UP_WAIT_MS);
    this.catchUp = { notBeforeMs: isSpread ? 0 : this.context.world.steadyMs() + waitMs, waitMs };
  }

  /** Whether deltas and dead rows have made the replica much larger than a checkpoint would be. */
  private isBloated(moreBytes: number): boolean {
    const { keyList, coding } = this.context;
    const { segments } = this.parts.publisher.cut;
    if (segments.length * SEGMENT_REF_BYTES > coding.unitSizeBytes / 5) return true;
    // The head alone could hold it.
    if (segments.length > 0 && keyList.database.usedBytes() - EMPTY_PAGES_BYTES < coding.unitSizeBytes / 4) return true;
    const capacity = payloadBytes(coding.unitSizeBytes);
    let storedBytes = moreBytes;
    for (const segment of segments) {
      const each = capacityBytes(this.context.geometryOf(segment));
      storedBytes += (Math.ceil(segment.sizeBytes / each) + (segment.copies ? 1 : 0)) * each;
    }
    return (
      storedBytes >
      2 * (keyList.database.usedBytes() - EMPTY_KEY_LIST_BYTES) +
        6 * capacity +
        EMPTY_KEY_LIST_BYTES -
        EMPTY_PAGES_BYTES
    );
  }

  private async commitMakingRoom(): Promise<void> {
    this.jettison.watchBallast();
    for (let checkpoint: Checkpoint = 'checkpoint'; ; ) {
      try {
        return await this.commitNow(checkpoint);
      } catch (error) {
        if (!isKind(error, 'full')) throw error;
        if (await this.jettison.makeRoom()) continue;
        if (checkpoint === 'coded' || !this.mayBeCoded) throw error;
        checkpoint = 'coded';
      }
    }
  }

  /**
   * An earlier scarfs coded the replica, and until the ballast is laid a whole copy may not fit. With a keeper away,
   * coding would strand that one.
   */
  private get mayBeCoded(): boolean {
    const { publisher, copies } = this.parts;
    const isCoded = publisher.cut.segments.some((segment) => !segment.copies);
    const isTight = isCoded || this.context.keyList.settings.get('awaitsBallast') === true;
    return isTight && this.cutter.uncut && copies.bearers().every(({ takesRecords }) => takesRecords);
  }

  private async commitNow(checkpoint: Checkpoint): Promise<void> {
    const { durability, deadStripes, publisher, scatter, shares } = this.parts;
    const { state, settings } = this.context.keyList;
    const kept = state.get('olderStates') ?? {};
    if (Object.keys({ ...kept, ...settings.get('keptStates') }).length > 0) settings.set('keptStates', kept, 'chore');
    durability.flush();
    await deadStripes.run();
    if (await shares.index()) await deadStripes.run();
    const isStranded = (): boolean => !this.cutter.isQuorum(this.cutter.takersOf(publisher.cut));
    let waiting: unknown;
    if (
      this.cutter.uncut ||
      this.cutter.checkpointDue ||
      this.isBloated(0) ||
      this.mustCatchUp ||
      (isStranded() && this.cutter.isQuorum(this.cutter.takersOf({ segments: [] })))
    ) {
      for (let attempt = 1, done = false; !done; attempt++) {
        if (attempt > ATTEMPTS) throw new ScarfsError('failed', 'The key-list changes faster than the pool takes it.');
        if (!this.cutter.isQuorum(this.cutter.takersOf({ segments: [] })))
          throw scatter.tooFew(quorumOf(this.context.coding));
        await this.cutter.clearFailedCuts();
        await this.parts.ballast.beforeGrowth();
        const whole = this.needsCheckpoint();
        if (whole) await this.parts.ballast.beforeCheckpoint();
        const cut = this.cutter.make(
          whole ? checkpoint : 'delta',
          (error) => (waiting = error),
          (isSpread) => this.putOffCatchingUp(isSpread),
        );
        done = await cut.catch((error: unknown) => {
          // Only a checkpoint may use the ballast's room, since it gives back what it takes.
          if (whole || !isKind(error, 'full') || (error === this.parts.backlog.obstacle && !waiting)) throw error;
          this.cutter.requestCheckpoint();
          return false;
        });
      }
    } else if (this.parts.backlog.count > 0)
      await scatter.batch.hurrying(this.parts.backlog.landed(this.parts.backlog.ids())).catch((error: unknown) => {
        if (!isKind(error, 'full')) throw error;
        // The room may come when the keepers have the newest head.
        waiting = error;
      });
    const pinned = await publisher.complete(true);
    await shares.pins.publish();
    if (waiting) throw waiting;
    const { copies } = this.parts;
    if (publisher.cut.number > 0 && !this.cutter.isQuorum(pinned.filter((holder) => copies.has(holder, publisher.cut))))
      throw scatter.tooFew(quorumOf(this.context.coding));
  }

  private needsCheckpoint(): boolean {
    const { keyList, coding } = this.context;
    const { cut } = this.parts.publisher;
    const takers = this.cutter.takersOf(cut);
    // Deltas would eat up the room that the ballast has left, and a checkpoint gives back what it takes.
    const overflowsHead = cut.tail.length + keyList.changes.deltaBytes > coding.unitSizeBytes / 4;
    const usable = overflowsHead ? takers.filter(({ starved }) => !starved) : takers;
    return (
      this.cutter.checkpointDue ||
      this.isBloated(keyList.changes.deltaBytes) ||
      this.mustCatchUp ||
      !this.cutter.isQuorum(usable)
    );
  }
}
