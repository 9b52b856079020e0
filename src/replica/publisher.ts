import { encodeValue, Fields } from '../codec/values.js';
import { ScarfsError } from '../errors.js';
import type { Identity, Writer } from '../keylist/settings.js';
import { quorumOf } from '../pool/coding.js';
import type { Holder } from '../pool/holder.js';
import { ignoreStoreError } from '../pool/holder.js';
import type { Context } from '../stripes/context.js';
import { type Draws, windowsToValue } from '../stripes/draws.js';
import { Coalesced, Serial } from '../turns.js';
import { type Cut, cutToValue, type Head, readCut, sameWriter } from './head.js';
import { HeadWatch } from './head-watch.js';
import { fencePins, Pins, type WantedPin } from './pins.js';

const RUNS_REMEMBERED = 32;

export function encodeCut(cut: Cut): string {
  return encodeValue(cutToValue(cut)).toString('base64');
}

export interface PublisherParts {
  /** Makes the key-list durable in the home. */
  persist(): Promise<void>;
  tooFew(needed: number): ScarfsError;
  onRollback(): void;
  onSuperseded(): void;
}

/** Writes heads, and only while this home is the volume's one writer. */
export class Publisher {
  readonly pins: Pins;
  readonly watch: HeadWatch;
  /** The newest cut, which may not be in the pool yet. */
  cut: Cut;
  superseded = false;
  /** The term that this home has, or is about to start. */
  private term: number | null;
  private identity: Identity;
  private cutIsDurable = true;
  private readonly turns = new Serial();
  private readonly announcements = new Coalesced(() => this.turns.run(() => this.announceNow()));

  constructor(
    private readonly context: Context,
    private readonly draws: Draws,
    readonly me: Writer,
    private readonly parts: PublisherParts,
  ) {
    const { state } = context.keyList;
    const { encoded, identity } = state.require('cut');
    this.cut = readCut(Fields.of(Buffer.from(encoded, 'base64'), 'The key-list'));
    this.identity = identity;
    this.pins = new Pins(context);
    this.watch = new HeadWatch(context, this.pins, parts.onRollback);
    const { term, writer } = this.watch.confirmed;
    this.term = state.get('claimed') && sameWriter(writer, me) ? term : null;
  }

  /** Whether the newest cut is confirmed, in a term of this home. */
  get upToDate(): boolean {
    const { confirmed } = this.watch;
    return (
      this.term === confirmed.term &&
      confirmed.cut === this.cut.number &&
      confirmed.generation === this.watch.topGeneration
    );
  }

  /** The holders that have the confirmed head and all that leads to it. */
  pinned(): Holder[] {
    const wanted = this.wanted();
    return [...this.context.pool.holders.values()].filter((holder) => this.pins.has(holder, wanted));
  }

  /** Pins that are damaged or gone on keepers that should have them. */
  countBadPins(): number {
    const { confirmed, topGeneration } = this.watch;
    const pinned = this.context.keyList.state.get('pinned');
    const keepers = this.context.pool.keepers().filter((holder) => this.pins.knows(holder));
    const owing = keepers.filter(
      ({ id }) => confirmed.generation === topGeneration && pinned?.[id]?.[0] === topGeneration,
    );
    return owing.flatMap((holder) => this.wanted().filter((pin) => !this.pins.has(holder, [pin]))).length;
  }

  /** Whether some keeper that takes writes lacks the head, or has pins to delete. */
  hasPinsToMend(): boolean {
    const { generation } = this.watch.confirmed;
    const pinned = this.context.keyList.state.get('pinned');
    return this.context.pool.keepers().some((holder) => {
      const [has, tidy] = pinned?.[holder.id] ?? [];
      return holder.writable && (has !== generation || !tidy || !this.pins.knows(holder));
    });
  }

  /** Looks at the stores, and writes nothing. `afresh` searches even those that seem unchanged. */
  look(afresh = false): Promise<void> {
    return this.turns.run(async () => {
      if (afresh) for (const holder of this.context.pool.holders.values()) this.pins.forget(holder);
      await this.watch.look(this.identity, this.wanted());
    });
  }

  /** Call once it is decided that this home may write, whoever wrote before. */
  intendToWrite(): void {
    const { top } = this.watch;
    if (this.term === top.term && sameWriter(top.writer, this.me)) return;
    this.term = top.term + (!top.started && sameWriter(top.writer, this.me) ? 0 : 1);
  }

  /** Throws unless this home is still the writer. */
  verify(): Promise<void> {
    return this.turns.run(() => this.verifyNow());
  }

  async watchFence(): Promise<void> {
    if (!this.superseded && this.upToDate && (await this.watch.seesFence(this.identity))) await this.verify();
  }

  /** Has a head announce more draws. */
  announce(): Promise<void> {
    return this.announcements.run();
  }

  /** The cut's units must be durable. Once `onAdopted` is called it is the newest, even if this then fails. */
  publish(cut: Cut, identity: Identity, onAdopted: () => void): Promise<void> {
    return this.turns.run(async () => {
      const { state } = this.context.keyList;
      await this.verifyNow();
      // The stores have no head under a new master key, and must not be thought rolled back for it.
      if (identity.stamp !== this.identity.stamp) state.set('pinned', {});
      [this.cut, this.identity, this.cutIsDurable] = [cut, identity, false];
      state.set('cut', { encoded: encodeCut(cut), identity });
      const others = state.require('runs').filter(([run]) => run !== cut.run);
      state.set('runs', [...others.slice(1 - RUNS_REMEMBERED), [cut.run, cut.number]]);
      onAdopted();
      this.draws.trim(cut.floor);
      await this.writeHead(this.draws.windows.length > 0);
    });
  }

  /** Puts the newest cut on every keeper that lacks it. `tidy` then deletes the pins that it replaces. */
  complete(tidy: boolean): Promise<void> {
    return this.turns.run(async () => {
      await this.verifyNow();
      if (this.cut.number === 0) return;
      if (!this.upToDate) await this.writeHead(false);
      const wanted = this.wanted();
      const { pool, keyList } = this.context;
      const { generation } = this.watch.confirmed;
      for (const holder of await this.writeAll(wanted)) this.watch.notePinned(holder, generation, false);
      if (!tidy) return;
      const keepers = new Set(pool.keepers());
      const tidying = this.pinned().filter((holder) => holder.readable && this.pins.knows(holder));
      await Promise.all(
        tidying.map((holder) =>
          this.pins
            .keepOnly(holder, wanted)
            .then(() => this.watch.notePinned(holder, generation, true), ignoreStoreError),
        ),
      );
      // A member that is no longer a keeper would hold an old head for ever.
      const former = [...pool.holders.values()].filter(
        (one) => !keepers.has(one) && one.readable && this.pins.countOn(one) > 0,
      );
      await Promise.all(former.map((holder) => this.clear(holder)));
      const pinned = keyList.state.get('pinned');
      // The trails of a master key that has just been replaced are still in use until its successor is published.
      if (keyList.settings.require('identity').stamp !== this.identity.stamp) return;
      if ([...keepers].every(({ id }) => pinned?.[id]?.[1])) keyList.settings.set('retiredTrails', [], 'quiet');
    });
  }

  /** Takes every pin off a holder that has left the pool, as far as it answers. */
  async clear(holder: Holder): Promise<void> {
    this.watch.notePinned(holder, 0, false);
    if (this.pins.countOn(holder) > 0) await this.pins.keepOnly(holder, []).catch(ignoreStoreError);
  }

  idle(): Promise<void> {
    return this.turns.idle();
  }

  private headAt(generation: number, term: number, writer: Writer): Head {
    return { generation, term, writer, windows: this.draws.windows, cut: this.cut };
  }

  private wanted(): WantedPin[] {
    const { generation, term, writer } = this.watch.confirmed;
    return this.pins.wantedFor(this.headAt(generation, term, writer), this.identity);
  }

  private async announceNow(): Promise<void> {
    if (!this.draws.wantsAnnouncing) return;
    await this.verifyNow();
    await this.writeHead(true);
  }

  /**
   * A new writer puts its fence and then looks at the heads. An old one puts its head and then looks
   * for the fence, before it deletes anything. So at least one of them sees the other.
   */
  private async verifyNow(): Promise<void> {
    const { watch, term } = this;
    if (term === null) throw new ScarfsError('not-writer', 'The volume is open for reading only.');
    if (!this.superseded) await watch.look(this.identity, this.wanted());
    const isRival = (): boolean => {
      const { top } = watch;
      return watch.poolIsAhead || top.term > term || (top.term === term && !sameWriter(top.writer, this.me));
    };
    if (!this.superseded && !isRival() && term !== watch.confirmed.term) {
      await this.writeAll(fencePins(this.identity, term, this.me));
      await watch.look(this.identity, this.wanted());
    }
    if (!this.superseded && isRival()) {
      this.superseded = true;
      this.parts.onSuperseded();
    }
    if (this.superseded) {
      throw new ScarfsError(
        'not-writer',
        'Another machine has taken this volume over. Mount with --take-over to take it back.',
      );
    }
  }

  private async writeHead(withDraws: boolean): Promise<void> {
    const { keyList, coding, pool } = this.context;
    const { watch, draws } = this;
    if (!this.context.poolTakesWrites) throw this.parts.tooFew(quorumOf(coding));
    const grant = withDraws ? draws.extend() : null;
    keyList.state.set('draws', {
      next: draws.next,
      windows: encodeValue(windowsToValue(draws.windows)).toString('base64'),
    });
    if (!this.cutIsDurable) await this.parts.persist();
    this.cutIsDurable = true;
    const head = this.headAt(++watch.topGeneration, this.term as number, this.me);
    const holders = await this.writeAll(this.pins.wantedFor(head, this.identity));
    const { generation, term, writer } = head;
    keyList.state.set('confirmed', { term, cut: head.cut.number, generation, writer });
    keyList.state.set('claimed', true);
    watch.top = { term, writer, started: true };
    for (const holder of holders) if (pool.holders.has(holder.id)) watch.notePinned(holder, generation, false);
    grant?.();
  }

  /** The holders that now have these pins. Throws unless they are a quorum. */
  private async writeAll(pins: readonly WantedPin[]): Promise<Holder[]> {
    const { pool, coding } = this.context;
    const keepers = pool.keepers().filter((holder) => this.pins.knows(holder));
    const writable = keepers.filter((holder) => holder.writable);
    await Promise.all(writable.map((holder) => this.pins.write(holder, pins).catch(ignoreStoreError)));
    const holders = keepers.filter((holder) => this.pins.has(holder, pins));
    if (pool.countDomains(holders) < quorumOf(coding)) throw this.parts.tooFew(quorumOf(coding));
    return holders;
  }
}
