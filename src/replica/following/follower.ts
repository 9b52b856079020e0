import { isKind } from '../../errors.js';
import { quorumOf } from '../../pool/coding.js';
import type { PoolStore } from '../../pool/pool-store.js';
import type { Context } from '../../stripes/context.js';
import { Coalesced } from '../../turns.js';
import { sleep, within } from '../../world.js';
import { cutNameOf, type Head } from '../head.js';
import type { Publisher } from '../publisher.js';
import { Depth, HeadFinder } from './head-finder.js';
import { notingLateStores, reprieveLateStores } from './late-stores.js';
import { Mirror, type MirrorParts } from './mirror.js';
import { BYPASSED, describeSetback, FORKED, NEW_KEY, NO_TRACE, OUT_OF_SIGHT, UNSAVED } from './obstacles.js';

/** A use starts a look if the last is this old, and waits for it from the second age on. */
const LOOK_AFTER_MS = 4000;
const STALE_AFTER_MS = 7000;
const PATIENCE_MS = 5000;
const IN_USE_MS = 60_000;
const IDLE_PROBE_EVERY_MS = 30 * 60_000;
const IDLE_PROBE_FOR_MS = 2500;
const PROBE_WAIT_MS = 1000;
/** A cut that cannot be read is not fetched again at every look. */
const RETRY_MS = 30_000;
/** A writer at work replaces what is being fetched, and has stores at different heads for a moment. */
const ATTEMPTS = 16;
const SURVEYS = 2;
const SETTLE_MS = 250;

/** A look that a use has started. */
interface Glance {
  /** Null once it has taken too long. */
  wait: Promise<void> | null;
}

export interface FollowerParts extends MirrorParts {
  readonly publisher: Pick<Publisher, 'cut' | 'lagging' | 'look' | 'pins' | 'reload' | 'watch'>;
  isUnsaved(): boolean;
}

/** Keeps a reader up with the writer for as long as it is used. It writes nothing to the stores. */
export class Follower {
  /** Why it is behind the pool, with the way out. */
  obstacle: string | null = null;
  private phase: 'opening' | 'following' | 'stopped' = 'opening';
  private readonly finder: HeadFinder;
  private readonly mirror: Mirror;
  private readonly looks = new Coalesced(() => this.follow());
  /** Of the next look. It is `needed` if somebody cannot go on without it. */
  private wish: { depth: Depth; needed: boolean } = { depth: Depth.glance, needed: false };
  private glance: Glance | null = null;
  private failed = { cut: '', atMs: 0 };
  private lookedMs: number;
  private usedMs: number;
  private probedMs: number;

  constructor(
    private readonly context: Context,
    private readonly parts: FollowerParts,
  ) {
    this.finder = new HeadFinder(context, parts.publisher.pins);
    this.mirror = new Mirror(context, parts);
    this.lookedMs = this.usedMs = this.probedMs = context.clockMs();
  }

  /** Whether another home has written all that this one knows. */
  get isCopy(): boolean {
    return this.context.role === 'reader' && this.mirror.isCopy;
  }

  /** For a reader that has met its stores. Takes the deltas that it lacks, and leaves all else to a rebuild. */
  async start(): Promise<void> {
    const { watch } = this.parts.publisher;
    if (this.parts.home.isSetAside) return;
    this.phase = 'following';
    if (watch.hasDiverged) this.giveUp(FORKED, false);
    else if (watch.poolIsAhead && !watch.keyHasChanged && this.mirror.isCopy) {
      await this.finder.look(Depth.check);
      const head = this.newestAhead();
      const holders = this.finder.found().filter((one) => head && cutNameOf(one.head) === cutNameOf(head));
      // If most stores were put back, only a rebuild finds the stripes that they still have.
      if (head && holders.length >= quorumOf(this.context.coding))
        await this.applyDeltas(head).catch(
          (error: unknown) => isKind(error, 'unreadable', 'full') || Promise.reject(error),
        );
    }
  }

  stop(): void {
    this.phase = 'stopped';
    this.mirror.close();
  }

  /** Call at each use. Returns a promise if what the key-list shows may be too old, and it is worth waiting. */
  freshen(): Promise<void> | undefined {
    if (this.phase !== 'following') return undefined;
    this.usedMs = this.context.clockMs();
    const ageMs = this.usedMs - this.lookedMs;
    if (ageMs >= LOOK_AFTER_MS && !this.glance) {
      const done = this.look(ageMs < STALE_AFTER_MS ? Depth.glance : Depth.check, false);
      const heard = done.then(() => this.mirror.told).then(() => this.parts.audience.heard());
      const glance: Glance = {
        wait: within(this.context.world, PATIENCE_MS, heard).then(() => {
          glance.wait = null;
        }),
      };
      this.glance = glance;
      void done.finally(() => (this.glance = null));
    }
    return (ageMs >= STALE_AFTER_MS && this.glance?.wait) || undefined;
  }

  /** Afterwards the key-list has every cut that was in the pool before the call, or `obstacle` says why not. */
  catchUp(): Promise<void> | undefined {
    return this.phase === 'following' ? this.look(Depth.check, true) : undefined;
  }

  /** Catches up for a unit that is missing. False if that fails, and so the unit may have moved unseen. */
  confirmLoss(): Promise<boolean> | undefined {
    const hasJustFailed = this.obstacle !== null && this.context.world.steadyMs() - this.failed.atMs < LOOK_AFTER_MS;
    if (this.phase === 'following' && hasJustFailed) return Promise.resolve(false);
    return this.catchUp()?.then(() => this.obstacle === null);
  }

  /** Has the head watch compare the stores with the newest state, and not with one that the writer has left. */
  async survey(depth?: Parameters<Publisher['look']>[0]): Promise<void> {
    const { publisher } = this.parts;
    const { keyList, world } = this.context;
    if (this.phase !== 'following') return notingLateStores(keyList, () => publisher.look(depth));
    await this.catchUp();
    for (let attempt = 1; attempt <= SURVEYS; attempt++) {
      if (this.mirror.isCopy) reprieveLateStores(keyList);
      await notingLateStores(keyList, () => publisher.look(depth));
      const isUneven = publisher.watch.poolIsAhead || (this.mirror.isCopy && publisher.lagging().length > 0);
      if (!isUneven || this.obstacle) return;
      await sleep(world, SETTLE_MS);
      await this.catchUp();
    }
  }

  /** An idle reader has nothing to send, and little to gain from knowing how its stores are. */
  wantsProbes(): boolean {
    const { role, world, foregroundMs, clockMs } = this.context;
    const nowMs = clockMs();
    const isInUse = Math.min(nowMs - this.usedMs, world.steadyMs() - foregroundMs) < IN_USE_MS;
    if (role !== 'reader' || isInUse) return true;
    if (nowMs - this.probedMs >= IDLE_PROBE_EVERY_MS) this.probedMs = nowMs;
    return nowMs - this.probedMs < IDLE_PROBE_FOR_MS;
  }

  private look(depth: Depth, needed: boolean): Promise<void> {
    this.wish = { depth: Math.max(depth, this.wish.depth) as Depth, needed: needed || this.wish.needed };
    return this.looks.run();
  }

  private async follow(): Promise<void> {
    const [{ depth, needed }, startMs] = [this.wish, this.context.clockMs()];
    this.wish = { depth: Depth.glance, needed: false };
    try {
      if (this.phase === 'following') await this.advance(depth, needed);
    } catch (error) {
      if (this.context.keyList.database.failure) return;
      this.hinder(describeSetback(error, this.context.pool.describeTrouble()));
    } finally {
      this.lookedMs = startMs;
    }
  }

  private async advance(depth: Depth, needed: boolean): Promise<void> {
    const { finder, mirror } = this;
    const { pool, world } = this.context;
    const { watch } = this.parts.publisher;
    await within(world, PROBE_WAIT_MS, pool.probeAll('due'));
    await finder.look(depth);
    if (watch.poolIsAhead && !watch.keyHasChanged && !this.obstacle && !this.newestAhead()) {
      await finder.look(Depth.search);
      if (!this.newestAhead() && !finder.hasLostTrail) this.hinder(OUT_OF_SIGHT);
    }
    for (let attempt = 1, head = this.newestAhead(); head; attempt++) {
      if (!mirror.isCopy && this.parts.isUnsaved()) return this.giveUp(UNSAVED);
      const cut = cutNameOf(head);
      const hasFailed = this.failed.cut === cut && world.steadyMs() - this.failed.atMs < RETRY_MS;
      if (!needed && (hasFailed || (await finder.isFenced(head)))) return;
      try {
        const outcome = (await this.applyDeltas(head)) || (await mirror.loadWhole(finder, head, this.unawareOf(head)));
        if (outcome === 'bypassed') return this.giveUp(BYPASSED);
        if (outcome === 'forked') {
          watch.hasDiverged = true;
          return this.giveUp(FORKED);
        }
        if (this.obstacle) this.context.log('This home follows the writer again.');
        this.obstacle = null;
        // Of the stores that the writer has added.
        await within(world, PROBE_WAIT_MS, pool.probeAll('due'));
        return;
      } catch (error) {
        this.failed = { cut, atMs: world.steadyMs() };
        if (!isKind(error, 'unreadable') || attempt === ATTEMPTS) throw error;
        await finder.look(Depth.check);
        head = this.newestAhead();
        if (head && cutNameOf(head) === cut) throw error;
      }
    }
    await this.stayPut();
  }

  /** No cut has been found beyond this home's. */
  private async stayPut(): Promise<void> {
    const { finder, mirror } = this;
    const { publisher } = this.parts;
    const { watch, cut, pins } = publisher;
    const found = finder.found().map(({ head }) => head);
    const own = found.find((head) => head.cut.run === cut.run && head.cut.number === cut.number);
    const isLater = own && (own.term - watch.confirmed.term || own.generation - watch.confirmed.generation) > 0;
    if (mirror.isCopy && own && (isLater || this.obstacle === NO_TRACE)) {
      mirror.noteHead(own);
      this.obstacle = null;
    }
    if (finder.hasLostTrail) {
      finder.hasLostTrail = false;
      await notingLateStores(this.context.keyList, () => publisher.look('afresh'));
      const keepers = finder.keepers();
      const isBlank = keepers.every((holder) => pins.knows(holder) && pins.countOn(holder) === 0);
      if (mirror.isCopy && keepers.length >= this.context.coding.k && isBlank) this.hinder(NO_TRACE);
    }
    if (watch.keyHasChanged) this.giveUp(NEW_KEY);
  }

  private newestAhead(): Head | undefined {
    const { watch } = this.parts.publisher;
    return this.finder.found().find(({ holder, head }) => watch.isAhead(head, holder))?.head;
  }

  /** If the head is a new writer's, the stores that show no sign of that. It may be using copies of them. */
  private unawareOf({ term }: Head): PoolStore[] {
    if (term <= this.parts.publisher.watch.confirmed.term) return [];
    const aware = this.finder.found().flatMap(({ holder, head }) => (head.term >= term ? holder.site.storeId : []));
    return [...this.context.pool.stores.values()].filter(({ id, entry }) => !entry.detached && !aware.includes(id));
  }

  /** False if no deltas lead to the head's cut, or if its addresses must be seen before it is taken. */
  private async applyDeltas(head: Head): Promise<boolean> {
    const { publisher } = this.parts;
    if (this.unawareOf(head).length > 0) return false;
    while (cutNameOf({ ...head, cut: publisher.cut }) !== cutNameOf(head)) {
      if (!(await this.mirror.applyDeltas(this.finder, head))) return false;
      // A step on the way must not pass for the newest state.
      publisher.watch.poolIsAhead = publisher.watch.isAhead(head);
    }
    return true;
  }

  private hinder(obstacle: string, logs = true): void {
    if (logs && obstacle !== this.obstacle) this.context.log(obstacle);
    this.obstacle = obstacle;
    this.parts.publisher.watch.poolIsAhead = true;
  }

  private giveUp(obstacle: string, logs = true): void {
    this.hinder(obstacle, logs);
    this.phase = 'stopped';
  }
}
