import { fromHex } from '../codec/keys.js';
import { doubt, suspect } from '../keylist/keylist.js';
import type { Fork, Identity, State, Writer } from '../keylist/settings.js';
import { quorumOf } from '../pool/coding.js';
import type { Holder } from '../pool/holder.js';
import { ignoreStoreError } from '../pool/holder.js';
import type { Context } from '../stripes/context.js';
import type { DrawWindow } from '../stripes/draws.js';
import type { Cut } from './head.js';
import { encodeCut, fence, type Head, headTrail, newestFirst, readHead, sameWriter } from './head.js';
import { anchorTrail, noticeFor } from './identity.js';
import { isOfOtherSelf, kinshipOf } from './lineage.js';
import type { Pins, Sighting } from './pins.js';
import type { Pin } from './trail.js';
import { markersFor } from './trail.js';

/** Each pin is a whole unit to fetch, which costs a remote store's owner time and money. So they are read no more often. */
const THOROUGH_EVERY_MS = 60_000;
/** The same for the head alone, if this home only reads. */
const HEAD_EVERY_MS = 5000;
/** How many later master keys a writer looks for on a store that seems as it left it. */
const EDITIONS_AHEAD = 16;
/** Its heads are under a key that this home does not have. */
const UNREADABLE_FORK: Fork = { writer: null, timeMs: null };

/** The pins that a tidy keeper has. `recover` needs the first kind. */
export interface Expected {
  readonly identity: Identity;
  readonly needed: readonly Pin[];
  readonly twins: readonly Pin[];
}

/** Compares what the stores show with what this home knows: who writes, who is behind, and who has forked. */
export class HeadWatch {
  /** The pool holds a state that this key-list does not descend from. */
  poolIsAhead = false;
  /** That state does not descend from this one either. */
  hasDiverged = false;
  /** That state is under a later master key. */
  keyHasChanged = false;
  /** Stores with this state's heads also hold a whole later master key. */
  sharesStoresWithLaterKey = false;
  /** The highest term seen, and who has it. `started` is false while it has only a fence. */
  top: { term: number; writer: Writer; started: boolean };
  topGeneration: number;
  /** From heads that this home wrote after it last recorded one. */
  readonly strayWindows: DrawWindow[] = [];
  private readonly visited = new Set<Holder>();
  /** By remote holder: when all its pins were last read, and when its head was. */
  private readonly readMs = { pins: new Map<Holder, number>(), head: new Map<Holder, number>() };
  private readonly sightings = new Map<Holder, Sighting>();

  constructor(
    private readonly context: Context,
    private readonly pins: Pins,
    /** Called when a store turns out to have been put back to an older state. */
    private readonly onRollback: (holder: Holder) => void,
    private readonly ownCut: () => Cut,
  ) {
    const { term, writer, generation } = this.confirmed;
    this.top = { term, writer, started: true };
    this.topGeneration = generation;
  }

  get confirmed(): State['confirmed'] {
    return this.context.keyList.state.require('confirmed');
  }

  /** Forgets what it saw from an earlier head. */
  reload(): void {
    const { term, writer, generation } = this.confirmed;
    [this.top, this.topGeneration] = [{ term, writer, started: true }, generation];
    this.poolIsAhead = this.keyHasChanged;
    this.strayWindows.length = 0;
    this.sightings.clear();
    for (const holder of this.context.pool.holders.values()) this.pins.forget(holder);
  }

  /** Whether a head may have gone on from this key-list. A stranger that is no further on is a fork. */
  isAhead(head: Head, on?: Holder): boolean {
    const { confirmed } = this;
    return this.kinship(head, on) !== 'ancestor' && (head.term - confirmed.term || head.cut.number - confirmed.cut) > 0;
  }

  /** What the holder shows that this key-list does not descend from, newer or not. */
  async findStranger(holder: Holder, identity: Identity): Promise<Fork | null> {
    const sighting = await this.pins.survey(holder, identity, this.confirmed);
    this.pins.forget(holder);
    const hasOtherKey =
      sighting.heads.length === 0 && (sighting.hasRivalKey || (await this.pins.hasOldFence(holder, identity)));
    return hasOtherKey ? UNREADABLE_FORK : this.forkIn(holder, sighting);
  }

  /**
   * Makes sure that the pins of every keeper that answers are known. One that still has the head it
   * was given, and no fence after it, need not be searched. A `thorough` look, like a writer's first, reads all its pins.
   */
  async look(expected: Expected, thorough: boolean): Promise<void> {
    const { pool } = this.context;
    const lookAt = (holder: Holder): Promise<void> => this.lookAt(holder, expected, thorough).catch(ignoreStoreError);
    await Promise.all(this.keepers().map(lookAt));
    if (this.hasLaterMasterKey(expected.identity, expected.needed)) this.poolIsAhead = this.keyHasChanged = true;
    for (const holder of this.keepers().filter((one) => this.pins.knows(one))) {
      const sighting = this.sightings.get(holder);
      if (sighting?.hasRivalKey && sighting.heads.length === 0 && !this.poolIsAhead && !this.isDiscarded(holder))
        this.noteFork(holder, UNREADABLE_FORK);
      else pool.vet(holder);
      if (sighting) this.sightings.set(holder, { ...sighting, hasRivalKey: false });
    }
  }

  /** The cheap check of an idle writer: true if some keeper has a fence after this term. */
  async seesFence(identity: Identity, where: 'local' | 'remote'): Promise<boolean> {
    const next = fence(headTrail(fromHex(identity.masterKey)), this.confirmed.term + 1);
    const keepers = this.keepers().filter(({ site }) => site.remote === (where === 'remote'));
    const found = await Promise.all(keepers.map((holder) => this.pins.get(holder, next).catch(ignoreStoreError)));
    return found.some((pin) => pin?.record);
  }

  notePinned(holder: Holder, generation: number, tidy: boolean): void {
    const { state } = this.context.keyList;
    state.set('pinned', { ...state.get('pinned'), [holder.id]: [generation, tidy] });
  }

  /** The heads of a holder that is on hold are none of this home's business. */
  private keepers(): Holder[] {
    return this.context.pool.keepers().filter(({ readable, hold }) => readable && !hold);
  }

  private isDiscarded(holder: Holder | undefined): boolean {
    return this.context.keyList.state.get('discarded')?.some((id) => id === holder?.id) ?? false;
  }

  private kinship({ cut }: Head, on?: Holder): ReturnType<typeof kinshipOf> {
    const { keyList } = this.context;
    const passedOver = keyList.state.get('passedOver');
    const isPassedOver = passedOver?.holders.some((id) => !on || id === on.id);
    const runs = [...keyList.state.require('runs'), ...(isPassedOver ? (passedOver?.cuts ?? []) : [])];
    if (isOfOtherSelf(keyList, this.ownCut(), cut) && !this.isDiscarded(on)) return 'stranger';
    // A head from before the first cut only announces draws.
    if (cut.number === 0 || runs.some(([run, last]) => run === cut.run && cut.number <= last)) return 'ancestor';
    if (this.isDiscarded(on)) return 'ancestor';
    return kinshipOf(keyList, this.ownCut(), cut);
  }

  /** A head that came after a later writer's fence was never acknowledged to anybody, and is no fork. */
  private forkIn(holder: Holder, { heads, fences }: Sighting): Fork | null {
    const lastTerm = Math.max(0, ...[...heads, ...fences].map(({ term }) => term));
    const isFork = (head: Head): boolean => head.term === lastTerm && this.kinship(head, holder) === 'stranger';
    const [newest] = heads.filter(isFork).sort(newestFirst);
    return newest ? { writer: newest.writer, timeMs: newest.cut.timeMs ?? null } : null;
  }

  private noteFork(holder: Holder, fork: Fork): void {
    this.pins.forget(holder);
    this.sightings.delete(holder);
    this.context.pool.setFork(holder, fork);
  }

  /**
   * Heads under a later master key cannot be seen from here, but its anchors can. A change of key takes the
   * old heads away, so while a quorum has this home's own, anchors of an earlier term are from a writer that it superseded.
   */
  private hasLaterMasterKey(identity: Identity, current: readonly Pin[]): boolean {
    const { keyList, pool, coding } = this.context;
    const later = [...this.sightings.values()].filter(({ newestEdition }) => newestEdition > identity.edition);
    if (later.length < identity.threshold) return false;
    const withHeads = [...this.sightings.values()].filter(({ heads }) => heads.length > 0);
    const isWhole = (some: Sighting[]): boolean =>
      some.some(({ newestThreshold }) => some.length >= Math.max(identity.threshold, newestThreshold));
    this.sharesStoresWithLaterKey = isWhole(later) && later.some(({ heads }) => heads.length > 0);
    const claimed = keyList.state.get('claimed');
    if (keyList.state.get('acceptsOlderKey') && !claimed && withHeads.length >= identity.threshold) return false;
    if (isWhole(later.filter(({ newestTerm }) => newestTerm >= this.confirmed.term))) return true;
    // A change to a higher k that was cut short leaves too few shares to give its key, and the old heads in place.
    if (later.every(({ heads, newestThreshold }) => heads.length > 0 && later.length < newestThreshold)) return false;
    const loyal = pool.keepers().filter((holder) => this.pins.knows(holder) && this.pins.has(holder, current));
    return !claimed || pool.countDomains(loyal) < quorumOf(coding);
  }

  private async lookAt(holder: Holder, { identity, needed, twins }: Expected, thorough: boolean): Promise<void> {
    const { pins, confirmed } = this;
    // Until the first head is written, no other machine can have the master key.
    if (confirmed.generation === 0 && pins.knows(holder)) return;
    const { state } = this.context.keyList;
    const [generation = 0, tidy = false] = state.get('pinned')?.[holder.id] ?? [];
    const trusted =
      pins.knows(holder) ||
      (!this.visited.has(holder) && tidy && generation === confirmed.generation && state.get('clean'));
    this.visited.add(holder);
    const { incarnation } = holder;
    const isFirst = !pins.knows(holder);
    const claimed = [...needed, ...twins].filter((pin) => isFirst || pins.has(holder, [pin]));
    const isWanted = thorough || (isFirst && (this.context.pool.mayWrite || !holder.site.remote));
    const readsAll = isWanted && (isFirst || !this.wasRead('pins', holder, THOROUGH_EVERY_MS));
    const readsHead = readsAll || isFirst || this.context.pool.mayWrite || !this.wasRead('head', holder, HEAD_EVERY_MS);
    const unchanged =
      trusted &&
      generation > 0 &&
      (await this.isUnchanged(holder, identity, generation, readsAll ? claimed : [], readsHead)) &&
      !(isFirst && readsAll && (await this.showsLaterKey(holder, identity)));
    // It may have been away while it was asked, and then nothing can be assumed.
    if (unchanged && holder.incarnation === incarnation) {
      if (readsAll) this.noteRead('pins', holder);
      if (readsHead) this.noteRead('head', holder);
      if (!pins.knows(holder)) pins.assume(holder, [...claimed, ...this.olderTwins(identity)]);
      return;
    }
    const expected = { term: confirmed.term, generation: generation || confirmed.generation };
    let sighting = await pins.survey(holder, identity, expected);
    // An unplugged disk looks empty, and may have gone and come back between the survey's first get and its look at the label.
    if (generation > 0 && sighting.heads.every((head) => head.generation < generation))
      sighting = await pins.survey(holder, identity, expected);
    const { heads, fences, newestEdition } = sighting;
    if (heads.length === 0 && newestEdition === 0 && confirmed.generation > 0)
      await this.context.pool.doubtLabel(holder);
    const fork = heads.some((head) => this.isAhead(head, holder)) ? null : this.forkIn(holder, sighting);
    if (fork) return this.noteFork(holder, fork);
    const mayHaveOldKey = heads.length === 0 && !this.isDiscarded(holder);
    if (mayHaveOldKey && (await pins.hasOldFence(holder, identity))) return this.noteFork(holder, UNREADABLE_FORK);
    const hasOlderKey =
      newestEdition > 0
        ? newestEdition < identity.edition
        : mayHaveOldKey && generation > 0 && (await pins.hasReplacedAnchor(holder, identity));
    for (const head of heads) {
      if (this.isAhead(head, holder)) this.poolIsAhead = true;
      else if (head.generation > confirmed.generation && !this.isDiscarded(holder))
        this.strayWindows.push(...head.windows);
      this.topGeneration = Math.max(this.topGeneration, head.generation);
      if (this.isDiscarded(holder)) continue;
      if (
        head.term > this.top.term ||
        (head.term === this.top.term && (!this.top.started || head.generation >= this.topGeneration))
      ) {
        this.top = { term: head.term, writer: head.writer, started: true };
      }
    }
    // A head that never reached a quorum may share its number with the confirmed one. Only a new head replaces it.
    const isImpostor = ({ generation: number, term, cut }: Head): boolean =>
      number === confirmed.generation && (term !== confirmed.term || cut.number !== confirmed.cut);
    if (heads.some(isImpostor)) this.topGeneration = Math.max(this.topGeneration, confirmed.generation + 1);
    for (const { term, writer } of this.isDiscarded(holder) ? [] : fences)
      if (term > this.top.term) this.top = { term, writer, started: false };
    this.sightings.set(holder, sighting);
    const newest = heads.sort(newestFirst)[0];
    if (tidy) this.notePinned(holder, generation, false);
    const superseded = this.poolIsAhead || newestEdition > identity.edition;
    if ((newest?.generation ?? 0) < generation && !superseded) this.noteRollback(holder, newest, hasOlderKey);
    const unmet = state.get('unmet') ?? [];
    if (!unmet.includes(holder.id) || superseded) return;
    if ((newest?.cut.number ?? 0) < confirmed.cut) suspect(this.context.keyList, holder.id, newest?.cut.floor ?? 0);
    state.set(
      'unmet',
      unmet.filter((id) => id !== holder.id),
    );
  }

  /** The twins of earlier heads that are kept, with their markers. They are never written again. */
  olderTwins(identity: Identity): Pin[] {
    const trail = headTrail(fromHex(identity.masterKey));
    const older =
      this.context.keyList.state.get('twins')?.heads.filter(([, cut]) => cut !== this.ownCut().number) ?? [];
    return older.flatMap(([number]): Pin[] => [
      ...markersFor(trail, number),
      { trail, level: 0, number, twin: 'plain' },
    ]);
  }

  private async isUnchanged(
    holder: Holder,
    identity: Identity,
    generation: number,
    claimed: readonly Pin[],
    readsHead: boolean,
  ): Promise<boolean> {
    const trail = headTrail(fromHex(identity.masterKey));
    const isHead = (pin: Pin): boolean =>
      pin.level === 0 && pin.number === generation && !pin.twin && pin.trail.key.equals(trail.key);
    const [own, next, nextFence, ...others] = await Promise.all([
      readsHead ? this.pins.get(holder, { trail, level: 0, number: generation }) : null,
      this.pins.get(holder, { trail, level: 0, number: this.topGeneration + 1 }),
      this.pins.get(holder, fence(trail, this.confirmed.term + 1)),
      ...claimed.filter((pin) => !isHead(pin)).map((pin) => this.pins.get(holder, pin)),
    ]);
    if (next || nextFence || others.some((pin) => !pin?.record)) return false;
    if (!own?.record) return !readsHead;
    const head = readHead(generation, own.record);
    return !this.isAhead(head, holder) && sameWriter(head.writer, this.confirmed.writer);
  }

  /** A store that was put back and then mended has all that this home left there, beside the newer state. */
  private async showsLaterKey(holder: Holder, { recovery, edition }: Identity): Promise<boolean> {
    const trail = anchorTrail(recovery);
    const anchors = Array.from({ length: EDITIONS_AHEAD }, (_, index) => ({
      trail,
      level: 0,
      number: edition + 1 + index,
    }));
    const found = await Promise.all(
      [noticeFor(recovery.trailKey), ...anchors].map((pin) => this.pins.get(holder, pin)),
    );
    return found.some(Boolean);
  }

  private noteRead(what: 'pins' | 'head', holder: Holder): void {
    if (holder.site.remote) this.readMs[what].set(holder, this.context.world.steadyMs());
  }

  private wasRead(what: 'pins' | 'head', holder: Holder, withinMs: number): boolean {
    return this.context.world.steadyMs() - (this.readMs[what].get(holder) ?? 0) <= withinMs;
  }

  private noteRollback(holder: Holder, newest: Head | undefined, hasOlderKey: boolean): void {
    const { keyList, log } = this.context;
    const { state } = keyList;
    suspect(keyList, holder.id, newest?.cut.floor ?? 0);
    if (this.context.pool.mayWrite) doubt(keyList, holder.id);
    // A fork uses the same ids for other bytes, and a follower sees stores behind whenever the writer is at work.
    const isOfUse = newest && kinshipOf(keyList, this.ownCut(), newest.cut) === 'ancestor' && state.get('claimed');
    if (isOfUse) state.set('olderCuts', { ...state.get('olderCuts'), [holder.id]: encodeCut(newest.cut) });
    if (isOfUse || (hasOlderKey && state.get('claimed')))
      state.set('olderStates', { ...state.get('olderStates'), [holder.id]: newest?.generation ?? 0 });
    this.notePinned(holder, 0, false);
    log(
      `${holder.site.name} was rolled back to an older state or has lost data. Its units will be checked and repaired.`,
    );
    this.onRollback(holder);
  }
}
