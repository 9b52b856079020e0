import { fromHex } from '../codec/keys.js';
import { encodeValue, Fields } from '../codec/values.js';
import { isKind, ScarfsError } from '../errors.js';
import { doubt } from '../keylist/keylist.js';
import type { Fork, Identity, Writer } from '../keylist/settings.js';
import type { Ballast, UrgentPut } from '../pool/ballast.js';
import { quorumOf } from '../pool/coding.js';
import type { Holder } from '../pool/holder.js';
import { ignoreStoreError } from '../pool/holder.js';
import type { Context } from '../stripes/context.js';
import { type Draws, windowsToValue } from '../stripes/draws.js';
import { Coalesced, Serial } from '../turns.js';
import type { Copies } from './copies.js';
import { type Cut, encodeCut, type Head, headTrail, readCut, sameWriter } from './head.js';
import { HeadWatch } from './head-watch.js';
import { recentCuts } from './lineage.js';
import { fencePins, Pins, type WantedPin } from './pins.js';
import type { Pin } from './trail.js';

const RUNS_REMEMBERED = 32;

export interface PublisherParts {
  /** Makes the key-list durable in the home. */
  persist(): Promise<void>;
  tooFew(needed: number): ScarfsError;
  readonly ballast: Pick<Ballast, 'urgently'>;
  readonly copies: Copies;
  onRollback(holder: Holder): void;
  onSuperseded(): void;
}

/** Writes heads, and only while this home is the volume's one writer. */
export class Publisher {
  readonly pins: Pins;
  readonly watch: HeadWatch;
  /** The newest cut, which may not be in the pool yet. */
  cut: Cut;
  superseded = false;
  /** Called once, when a quorum has been looked at and this run has yet to write a head. */
  beforeFirstHead: (() => void) | null = null;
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
    this.pins = new Pins(context, parts.ballast);
    this.watch = new HeadWatch(context, this.pins, parts.onRollback, () => this.cut);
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

  /** Whether the confirmed head is of a term of this home. */
  get hasTerm(): boolean {
    return this.term === this.watch.confirmed.term;
  }

  /** The holders that have the confirmed head and all that leads to it. */
  pinned(): Holder[] {
    const wanted = this.wanted();
    return [...this.context.pool.holders.values()].filter((holder) => this.pins.has(holder, wanted));
  }

  /** The keepers that answer, and lack the newest head, a pin that leads to it, or their copy of the replica. */
  lagging(): Holder[] {
    const { pool } = this.context;
    const lacking = this.parts.copies.lacking(this.cut);
    const isBehind = (holder: Holder): boolean => !this.pins.has(holder, this.wanted());
    return pool
      .keepers()
      .filter((holder) => holder.readable && this.pins.knows(holder) && (isBehind(holder) || lacking.includes(holder)));
  }

  /** The keepers that may have an older head. */
  untidy(): Holder[] {
    const pinned = this.context.keyList.state.get('pinned');
    return this.context.pool.keepers().filter(({ id }) => !pinned?.[id]?.[1]);
  }

  /** Pins that are damaged or gone on keepers that should have them. */
  countBadPins(): number {
    return [...this.badPinsByKeeper().values()].reduce((sum, count) => sum + count, 0);
  }

  private badPinsByKeeper(): Map<Holder, number> {
    const { confirmed, topGeneration } = this.watch;
    const pinned = this.context.keyList.state.get('pinned');
    const keepers = this.context.pool.keepers().filter((holder) => this.pins.knows(holder));
    const owing = keepers.filter(
      ({ id }) => confirmed.generation === topGeneration && pinned?.[id]?.[0] === topGeneration,
    );
    const countOn = (holder: Holder): number =>
      this.wanted().filter((pin) => !this.pins.has(holder, [pin])).length +
      this.pins.countDamaged(
        holder,
        this.twins().filter(({ twin }) => twin),
      );
    return new Map(owing.map((holder) => [holder, countOn(holder)]));
  }

  /** Whether some keeper that takes writes lacks the head, or has pins to delete. */
  hasPinsToMend(): boolean {
    const { generation } = this.watch.confirmed;
    const pinned = this.context.keyList.state.get('pinned');
    return this.context.pool.keepers().some((holder) => {
      const [has, tidy] = pinned?.[holder.id] ?? [];
      const isUntidy = !tidy && this.olderStateOn(holder) === undefined && this.parts.copies.has(holder, this.cut);
      return holder.writable && (has !== generation || isUntidy || !this.pins.knows(holder));
    });
  }

  /** Looks at the stores, and writes nothing. `pins` reads all that should be there, and `afresh` searches for others. */
  look(depth?: 'pins' | 'afresh'): Promise<void> {
    return this.turns.run(async () => {
      if (depth === 'afresh') for (const holder of this.context.pool.holders.values()) this.pins.forget(holder);
      await this.lookNow(depth === 'pins');
      for (const [{ id }, count] of this.context.pool.mayWrite ? this.badPinsByKeeper() : [])
        if (count > 0) doubt(this.context.keyList, id);
    });
  }

  /** For a reader whose key-list has been brought to a later head. */
  reload(): void {
    const { encoded } = this.context.keyList.state.require('cut');
    this.cut = readCut(Fields.of(Buffer.from(encoded, 'base64'), 'The key-list'));
    this.term = null;
    this.watch.reload();
  }

  findStranger(holder: Holder): Promise<Fork | null> {
    return this.turns.run(() => this.watch.findStranger(holder, this.identity));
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

  async watchFence(where: 'local' | 'remote'): Promise<void> {
    if (!this.superseded && this.upToDate && (await this.watch.seesFence(this.identity, where))) await this.verify();
  }

  /** Has a head announce more draws. */
  announce(): Promise<void> {
    return this.announcements.run();
  }

  /** The cut's units must be durable. Once `onAdopted` is called it is the newest, even if this then fails. */
  publish(cut: Cut, identity: Identity, isCheckpoint: boolean, onAdopted: () => void): Promise<void> {
    return this.turns.run(async () => {
      const { state } = this.context.keyList;
      await this.verifyNow();
      const hasNewKey = identity.stamp !== this.identity.stamp;
      // The stores have no head under a new master key, and must not be thought rolled back for it.
      if (hasNewKey) for (const name of ['pinned', 'olderCuts', 'olderStates'] as const) state.set(name, {});
      const recent = recentCuts(this.context.keyList, cut, this.cut);
      [this.cut, this.identity, this.cutIsDurable] = [cut, identity, false];
      state.set('cut', { encoded: encodeCut(cut), identity, nextDraw: this.draws.next, recent });
      const others = state.require('runs').filter(([run]) => run !== cut.run);
      state.set('runs', [...others.slice(1 - RUNS_REMEMBERED), [cut.run, cut.number]]);
      if (isCheckpoint) state.set('twins', { heads: [] });
      onAdopted();
      // The old key has been told the draws that are left.
      this.draws.trim(cut.floor, !hasNewKey);
      await this.writeHead(this.draws.windows.length > 0);
    });
  }

  /**
   * Puts the newest cut on every keeper that lacks it, and returns those that have it. `tidy` then deletes the pins that it replaces. A head that may
   * be the last for a while is `resting`, and gets a twin that outlasts the next heads.
   */
  complete(tidy: boolean, resting = false): Promise<Holder[]> {
    return this.turns.run(async () => {
      await this.verifyNow();
      if (this.cut.number === 0) return [];
      if (!this.upToDate) await this.writeHead(false);
      const { pool, keyList } = this.context;
      const { generation } = this.watch.confirmed;
      const holders = await this.writeAll(this.wanted());
      for (const holder of holders) this.watch.notePinned(holder, generation, false);
      if (!tidy) return holders;
      if (resting || !keyList.state.get('twins')?.heads.length) this.addTwin();
      const takers = holders.filter((holder) => holder.takesRecords && this.pins.knows(holder));
      await Promise.all(takers.map((holder) => this.tidy(holder).catch(ignoreStoreError)));
      const keepers = new Set(pool.keepers());
      // A member that is no longer a keeper would hold an old head for ever.
      const former = [...pool.holders.values()].filter(
        (one) => !keepers.has(one) && one.takesRecords && this.pins.countOn(one) > 0,
      );
      await Promise.all(former.map((holder) => this.clear(holder)));
      // The trails of a master key that has just been replaced are still in use until its successor is published.
      const isPublished = keyList.settings.require('identity').stamp === this.identity.stamp;
      if (isPublished && this.untidy().length === 0) keyList.settings.set('retiredTrails', [], 'quiet');
      return holders;
    });
  }

  /** Takes every pin off a holder that has left the pool, as far as it answers. */
  async clear(holder: Holder): Promise<void> {
    this.watch.notePinned(holder, 0, false);
    if (!holder.hold && this.pins.countOn(holder) > 0) await this.pins.keepOnly(holder, []).catch(ignoreStoreError);
  }

  idle(): Promise<void> {
    return this.turns.idle();
  }

  /** Whether the newest cut has yet to be given a twin of its head. */
  get wantsTwin(): boolean {
    return this.cut.number > 0 && this.context.keyList.state.get('twins')?.heads.at(-1)?.[1] !== this.cut.number;
  }

  private addTwin(): void {
    const { state } = this.context.keyList;
    const { heads = [] } = state.get('twins') ?? {};
    if (!this.wantsTwin) return;
    const trail = headTrail(fromHex(this.identity.masterKey));
    // One that some keeper has missed is no more than a leftover.
    const isEverywhere = ([number]: readonly number[]): boolean =>
      this.context.pool
        .recordTakers()
        .every((holder) => this.pins.has(holder, [{ trail, level: 0, number: number as number, twin: 'plain' }]));
    state.set('twins', {
      heads: [...heads.slice(-1).filter(isEverywhere), [this.watch.confirmed.generation, this.cut.number]],
    });
  }

  /** A holder that lacks its copy of the replica keeps the last head for which it had one. */
  private async tidy(holder: Holder): Promise<void> {
    const { copies } = this.parts;
    const { state } = this.context.keyList;
    const { generation } = this.watch.confirmed;
    const kept = [...this.wanted(), ...this.twins(), ...this.watch.olderTwins(this.identity)];
    if (state.get('olderCuts')?.[holder.id]) return;
    const { key } = headTrail(fromHex(this.identity.masterKey));
    const older = this.olderStateOn(holder);
    // Without its twins, an old copy of the home cannot take an older state that is kept for the newest.
    const isSpent = ({ twin }: Pin): boolean => older !== undefined && twin !== undefined;
    const keepUpTo = (last: number): Promise<void> =>
      this.pins.keepOnly(
        holder,
        kept,
        (pin) => !isSpent(pin) && (pin.level > 0 || !pin.trail.key.equals(key) || pin.number <= last),
      );
    if (!copies.has(holder, this.cut) && copies.newestOn(holder))
      return keepUpTo(Math.max(older ?? 0, copies.newestOn(holder)?.generation ?? 0));
    copies.noteWhole(holder, generation, this.cut.number);
    // On a store that is full the old pins may have to go first.
    const writeTwins = (): Promise<void> => this.pins.write(holder, this.twins());
    const hasTwins = await writeTwins().then(() => true, ignoreStoreError);
    await (older === undefined ? this.pins.keepOnly(holder, kept) : keepUpTo(older));
    if (!hasTwins) await writeTwins();
    this.watch.notePinned(holder, generation, older === undefined);
    if (state.get('discarded')?.includes(holder.id))
      state.set(
        'discarded',
        state.require('discarded').filter((id) => id !== holder.id),
      );
  }

  private olderStateOn({ id }: Holder): number | undefined {
    return this.context.keyList.state.get('olderStates')?.[id];
  }

  private twins(): WantedPin[] {
    const { term, writer } = this.watch.confirmed;
    const newest = this.context.keyList.state.get('twins')?.heads.filter(([, cut]) => cut === this.cut.number) ?? [];
    return this.pins.twinsFor(
      this.identity,
      newest.map(([generation]) => this.headAt(generation, term, writer)),
    );
  }

  private lookNow(thorough = false): Promise<void> {
    // A home that an earlier scarfs closed has no twins, and that is no reason to search its stores.
    const twins = this.context.keyList.state.get('twins') ? this.twins() : [];
    return this.watch.look({ identity: this.identity, needed: this.wanted(), twins }, thorough);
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
    if (!this.superseded) await this.lookNow();
    const isRival = (): boolean => {
      const { top } = watch;
      return watch.poolIsAhead || top.term > term || (top.term === term && !sameWriter(top.writer, this.me));
    };
    if (!this.superseded && !isRival() && term !== watch.confirmed.term) {
      await this.writeAll(fencePins(this.identity, term, this.me));
      await this.lookNow();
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
    if (!this.context.poolTakesRecords) throw this.parts.tooFew(quorumOf(coding));
    this.beforeFirstHead?.();
    this.beforeFirstHead = null;
    const grant = withDraws ? draws.extend() : null;
    keyList.state.set('draws', {
      next: draws.next,
      windows: encodeValue(windowsToValue(draws.windows)).toString('base64'),
    });
    if (!this.cutIsDurable) await this.parts.persist();
    this.cutIsDurable = true;
    const head = this.headAt(++watch.topGeneration, this.term as number, this.me);
    const what = withDraws && head.cut.number === watch.confirmed.cut ? 'announcement' : 'pin';
    const holders = await this.writeAll(this.pins.wantedFor(head, this.identity), what).catch(
      async (error: unknown) => {
        if (isKind(error, 'full')) await this.withdraw(head.generation);
        throw error;
      },
    );
    const { generation, term, writer } = head;
    keyList.state.set('confirmed', { term, cut: head.cut.number, generation, writer });
    keyList.state.set('claimed', true);
    watch.top = { term, writer, started: true };
    for (const holder of holders) if (pool.holders.has(holder.id)) watch.notePinned(holder, generation, false);
    grant?.();
  }

  /** Heads that found no quorum would use up the stores that still have room. */
  private async withdraw(generation: number): Promise<void> {
    const { key } = headTrail(fromHex(this.identity.masterKey));
    const isKept = (pin: Pin): boolean => pin.level > 0 || pin.number !== generation || !pin.trail.key.equals(key);
    // Under a new master key, its anchors would lead to no head.
    const holders = this.pinned().filter((holder) => holder.takesRecords && this.pins.knows(holder));
    await Promise.all(holders.map((holder) => this.pins.keepOnly(holder, [], isKept).catch(ignoreStoreError)));
  }

  /** The holders that now have these pins. Throws unless they are a quorum. */
  private async writeAll(pins: readonly WantedPin[], what?: UrgentPut): Promise<Holder[]> {
    const { pool, coding } = this.context;
    const keepers = pool.keepers().filter((holder) => this.pins.knows(holder));
    const writable = keepers.filter((holder) => holder.takesRecords);
    await Promise.all(writable.map((holder) => this.pins.write(holder, pins, what).catch(ignoreStoreError)));
    const holders = keepers.filter((holder) => this.pins.has(holder, pins));
    if (pool.countDomains(holders) < quorumOf(coding)) throw this.parts.tooFew(quorumOf(coding));
    return holders;
  }
}
