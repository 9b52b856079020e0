import { fromHex } from '../codec/keys.js';
import type { Identity, State, Writer } from '../keylist/settings.js';
import { quorumOf } from '../pool/coding.js';
import type { Holder } from '../pool/holder.js';
import { ignoreStoreError } from '../pool/holder.js';
import type { Context } from '../stripes/context.js';
import type { DrawWindow } from '../stripes/draws.js';
import { fence, type Head, headTrail, newestFirst, readHead, sameWriter } from './head.js';
import type { Pins, Sighting } from './pins.js';
import type { Pin } from './trail.js';

/** Compares what the stores show with what this home knows: who writes, and who is behind. */
export class HeadWatch {
  /** The pool holds a state that this key-list does not descend from. */
  poolIsAhead = false;
  /** That state is under a later master key. */
  keyHasChanged = false;
  /** The highest term seen, and who has it. `started` is false while it has only a fence. */
  top: { term: number; writer: Writer; started: boolean };
  topGeneration: number;
  /** From heads that this home wrote after it last recorded one. */
  readonly strayWindows: DrawWindow[] = [];
  private readonly visited = new Set<Holder>();
  private readonly sightings = new Map<Holder, Sighting>();

  constructor(
    private readonly context: Context,
    private readonly pins: Pins,
    /** Called when a store turns out to have been put back to an older state. */
    private readonly onRollback: () => void,
  ) {
    const { term, writer, generation } = this.confirmed;
    this.top = { term, writer, started: true };
    this.topGeneration = generation;
  }

  get confirmed(): State['confirmed'] {
    return this.context.keyList.state.require('confirmed');
  }

  /** Whether a head holds something that this key-list lacks. */
  isAhead({ term, cut }: Head): boolean {
    // A head from before the first cut only announces draws.
    if (cut.number === 0) return false;
    const { confirmed } = this;
    const ours = this.context.keyList.state
      .require('runs')
      .some(([run, last]) => run === cut.run && cut.number <= last);
    return !ours && (term - confirmed.term || cut.number - confirmed.cut) >= 0;
  }

  /**
   * Makes sure that the pins of every keeper that answers are known. One that still has the head it
   * was given, and no fence after it, need not be searched. `current` is what a tidy one has.
   */
  async look(identity: Identity, current: readonly Pin[]): Promise<void> {
    const keepers = this.context.pool.keepers().filter((holder) => holder.readable);
    await Promise.all(keepers.map((holder) => this.lookAt(holder, identity, current).catch(ignoreStoreError)));
    if (this.hasLaterMasterKey(identity, current)) this.poolIsAhead = this.keyHasChanged = true;
  }

  /** The cheap check of an idle writer: true if some keeper has a fence after this term. */
  async seesFence(identity: Identity): Promise<boolean> {
    const next = fence(headTrail(fromHex(identity.masterKey)), this.confirmed.term + 1);
    const keepers = this.context.pool.keepers().filter((holder) => holder.readable);
    const found = await Promise.all(keepers.map((holder) => this.pins.get(holder, next).catch(ignoreStoreError)));
    return found.some((pin) => pin?.record);
  }

  notePinned(holder: Holder, generation: number, tidy: boolean): void {
    const { state } = this.context.keyList;
    state.set('pinned', { ...state.get('pinned'), [holder.id]: [generation, tidy] });
  }

  /**
   * Heads under a later master key cannot be seen from here, but its anchors can. A change of key takes the
   * old heads away, so while a quorum has this home's own, the anchors are from a writer that it superseded.
   */
  private hasLaterMasterKey(identity: Identity, current: readonly Pin[]): boolean {
    const { keyList, pool, coding } = this.context;
    const later = [...this.sightings.values()].filter(({ newestEdition }) => newestEdition > identity.edition);
    if (later.length < identity.threshold) return false;
    // A change to a higher k that was cut short leaves too few shares to give its key, and the old heads in place.
    if (later.every(({ heads, newestThreshold }) => heads.length > 0 && later.length < newestThreshold)) return false;
    const loyal = pool.keepers().filter((holder) => this.pins.knows(holder) && this.pins.has(holder, current));
    return !keyList.state.get('claimed') || pool.countDomains(loyal) < quorumOf(coding);
  }

  private async lookAt(holder: Holder, identity: Identity, current: readonly Pin[]): Promise<void> {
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
    const unchanged = trusted && generation > 0 && (await this.isUnchanged(holder, identity, generation));
    // It may have been away while it was asked, and then nothing can be assumed.
    if (unchanged && holder.incarnation === incarnation) {
      if (!pins.knows(holder)) pins.assume(holder, current);
      return;
    }
    const expected = { term: confirmed.term, generation: generation || confirmed.generation };
    let sighting = await pins.survey(holder, identity, expected);
    // An unplugged disk looks empty, and may have come back just before the survey checked its label.
    if (generation > 0 && sighting.heads.length === 0) sighting = await pins.survey(holder, identity, expected);
    const { heads, fences, newestEdition } = sighting;
    for (const head of heads) {
      if (this.isAhead(head)) this.poolIsAhead = true;
      else if (head.generation > confirmed.generation) this.strayWindows.push(...head.windows);
      this.topGeneration = Math.max(this.topGeneration, head.generation);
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
    for (const { term, writer } of fences) if (term > this.top.term) this.top = { term, writer, started: false };
    this.sightings.set(holder, sighting);
    const newest = heads.sort(newestFirst)[0];
    if (tidy) this.notePinned(holder, generation, false);
    const superseded = this.poolIsAhead || newestEdition > identity.edition;
    if ((newest?.generation ?? 0) < generation && !superseded) this.noteRollback(holder, newest?.cut.floor ?? 0);
  }

  private async isUnchanged(holder: Holder, identity: Identity, generation: number): Promise<boolean> {
    const trail = headTrail(fromHex(identity.masterKey));
    const [own, next, nextFence] = await Promise.all([
      this.pins.get(holder, { trail, level: 0, number: generation }),
      this.pins.get(holder, { trail, level: 0, number: this.topGeneration + 1 }),
      this.pins.get(holder, fence(trail, this.confirmed.term + 1)),
    ]);
    if (!own?.record || next || nextFence) return false;
    const head = readHead(generation, own.record);
    return !this.isAhead(head) && sameWriter(head.writer, this.confirmed.writer);
  }

  private noteRollback(holder: Holder, fromDraw: number): void {
    const { keyList, log } = this.context;
    const suspects = keyList.state.get('suspects') ?? {};
    keyList.state.set('suspects', { ...suspects, [holder.id]: Math.min(fromDraw, suspects[holder.id] ?? fromDraw) });
    this.notePinned(holder, 0, false);
    log(
      `${holder.site.name} was rolled back to an older state or has lost data. Its units will be checked and repaired.`,
    );
    this.onRollback();
  }
}
