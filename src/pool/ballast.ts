import type { Token } from '../../stores/store.js';
import { StoreError } from '../../stores/store.js';
import { ballastSecrets, fromHex } from '../codec/keys.js';
import { codec } from '../codec/select.js';
import type { KeyList } from '../keylist/keylist.js';
import { allOrFirstError, Serial } from '../turns.js';
import type { World } from '../world.js';
import { sleep } from '../world.js';
import type { Holder } from './holder.js';
import { ignoreStoreError } from './holder.js';
import type { Pool } from './pool.js';

/** Two heads, their twin and a marker, and the rounding up of a checkpoint with its index and its spare. */
const BASE_UNITS = 10;
/** In checkpoints. Deleting a stripe adds more rows than it removes, until its units are gone. More is laid at once. */
const [NEEDED, WANTED] = [1.3, 1.5];
const HEAD_UNITS = 2;
const UNKNOWN = -1;
const UNITS_AT_ONCE = 16;
/** A store must not be able to keep a count going for ever. */
const MAX_COUNTED = 65_536;
const RETRY_MS = 30_000;

export type UrgentPut = 'stripe' | 'announcement' | 'pin';

/**
 * Holds, on each store, the room that recording a deletion takes. A quota or a table of inodes is not announced,
 * and other programs use the same disk, so the room is really taken: by objects that look like any others. They are
 * numbered, and are laid from the bottom and shed from the top, a few at a time, so a crash leaves only a ragged end.
 */
export class Ballast {
  private readonly turns = new Map<Holder, Serial>();
  private readonly notBeforeMs = new Map<Holder, number>();
  private urgentPuts = 0;

  constructor(
    private readonly keyList: KeyList,
    private readonly pool: Pool,
    private readonly world: World,
    /** The most that a copy of the replica would take if it were written now. */
    private readonly checkpointBytes: () => number,
    /** Whether the replica lacks a change. */
    private readonly isBehind: () => boolean,
  ) {}

  get isLaid(): boolean {
    const needed = this.unitsFor(NEEDED);
    return this.bearers().every((holder) => this.of(holder).held >= needed);
  }

  /** Notes on each holder what its ballast has yet to take. That of an empty volume comes with the first write. */
  measure(): void {
    const wanted = this.unitsFor(WANTED);
    for (const holder of this.bearers())
      holder.ballastDueBytes = Math.max(0, wanted - this.of(holder).held) * this.unitSizeBytes;
  }

  /** Neither files nor their rows may take the room first. Undefined if nothing has to be waited for. */
  beforeGrowth(): Promise<unknown> | undefined {
    const wanted = this.wantedUnits(NEEDED);
    const bare = this.bearers().filter(
      (holder) => holder.writable && this.of(holder).held < wanted && this.mayLay(holder),
    );
    return bare.length > 0 ? Promise.all(bare.map((holder) => this.inTurn(holder, () => this.lay(holder)))) : undefined;
  }

  /** A checkpoint whose stripes took the last room could be neither named by a head nor given up. */
  async beforeCheckpoint(): Promise<void> {
    const layForHead = async (holder: Holder): Promise<void> => {
      await this.recount(holder);
      await this.put(holder, 0, HEAD_UNITS).catch(async (error: unknown) => {
        ignoreStoreError(error);
        await this.giveUp(holder, HEAD_UNITS);
        await this.put(holder, 0, HEAD_UNITS);
      });
      const { held, upTo } = this.of(holder);
      this.note(holder, Math.max(held, HEAD_UNITS), upTo, holder.starved);
    };
    const bare = this.bearers().filter(
      (holder) => holder.starved && holder.takesRecords && this.of(holder).held < HEAD_UNITS && this.mayLay(holder),
    );
    await Promise.all(bare.map((holder) => this.inTurn(holder, () => layForHead(holder))));
  }

  /** Lays what is missing. `now` does not wait out an earlier failure, and gives back what is no longer needed. */
  async adjust(now: boolean): Promise<void> {
    const isDue = (holder: Holder): boolean => now || this.world.steadyMs() >= (this.notBeforeMs.get(holder) ?? 0);
    const adjustOne = async (holder: Holder): Promise<void> => {
      if (!holder.takesRecords || (holder.starved && this.urgentPuts > 0)) return;
      await this.recount(holder);
      const wanted = this.pool.isStaying(holder) ? this.wantedUnits() : 0;
      // Changes are provided for at their full size until a cut has compressed them.
      const most = now && !this.isBehind() ? Math.floor(1.2 * wanted) : 1.5 * wanted;
      if ((now || wanted > 0) && this.of(holder).held > most) await this.shed(holder, wanted);
      if (holder.refusals.put || holder.refusals.delete) await this.tryOut(holder);
      if (this.pool.isStaying(holder)) await this.lay(holder);
      else this.note(holder, this.of(holder).held, this.of(holder).upTo, false);
      if (!holder.starved && !holder.refusals.delete) await this.shed(holder, this.of(holder).held);
    };
    await Promise.all(
      this.bearers()
        .filter(isDue)
        .map((holder) => this.inTurn(holder, () => adjustOne(holder))),
    );
    this.measure();
  }

  /**
   * A put that making room depends on. If the holder is full, its ballast is given up for it. A stripe leaves
   * enough for the head that will name it, and so does a head that only announces draws.
   */
  async urgently<T>(holder: Holder, what: UrgentPut, put: () => Promise<T>): Promise<T> {
    const attempt = (mayGiveUp: boolean): Promise<T> =>
      put().catch(async (error: unknown) => {
        if (!mayGiveUp || holder.member !== null || !(error instanceof StoreError && error.fault === 'full'))
          throw error;
        return attempt(await this.makeRoom(holder, what));
      });
    this.urgentPuts++;
    return attempt(true).finally(() => this.urgentPuts--);
  }

  /** Has it laid anew under other names, after the next cut. Objects that never moved would stand out. */
  async rename(): Promise<void> {
    const { settings, counters } = this.keyList;
    const renameOne = async (holder: Holder): Promise<void> => {
      await this.recount(holder);
      this.note(holder, this.of(holder).held, this.endWithMargin(holder), holder.starved);
      await this.shed(holder, 0);
      settings.set(
        'ballastEditions',
        { ...settings.get('ballastEditions'), [holder.id]: [this.editionOf(holder)[0] + 1, counters.cut] },
        'chore',
      );
    };
    await Promise.all(
      this.bearers()
        .filter(({ writable }) => writable)
        .map((holder) => this.inTurn(holder, () => renameOne(holder))),
    );
  }

  /** Takes it off a holder that has left the pool, as far as it answers. */
  async clear(holder: Holder): Promise<void> {
    if (holder.member === null && holder.takesRecords) await this.inTurn(holder, () => this.shed(holder, 0));
  }

  /** After a crash, and for a holder that may have lost objects or have another home's. */
  distrust(holder: Holder): void {
    if (holder.member === null) this.note(holder, 0, UNKNOWN, holder.starved);
  }

  /** Finds out how much there is on the holders that were distrusted. */
  async survey(): Promise<void> {
    const doubted = this.bearers().filter((holder) => holder.readable && this.of(holder).upTo === UNKNOWN);
    await Promise.all(doubted.map((holder) => this.inTurn(holder, () => this.recount(holder))));
  }

  /** All that may be on it. */
  tokensOn(holder: Holder): Token[] {
    return holder.member === null ? this.secrets(holder, 0, this.endWithMargin(holder)).map(({ token }) => token) : [];
  }

  /** Another home may have laid more, or the store may have kept what it was told to delete. */
  private endWithMargin(holder: Holder): number {
    return Math.max(this.of(holder).upTo, 4 * this.wantedUnits() + 4 * BASE_UNITS);
  }

  private get unitSizeBytes(): number {
    return this.keyList.settings.require('coding').unitSizeBytes;
  }

  /** A member of a swarm announces its quota. */
  private bearers(): Holder[] {
    return this.pool.keepers().filter(({ member }) => member === null);
  }

  /** An empty volume has nothing to delete, once the pool knows that it is empty. */
  private wantedUnits(margin = WANTED): number {
    const { counters, epochs, shares } = this.keyList;
    const isEmpty = counters.files + epochs.snapshots.length + shares.names().length === 0;
    if (isEmpty && (!this.isBehind() || this.bearers().every((holder) => this.of(holder).upTo === 0))) return 0;
    return this.unitsFor(margin);
  }

  private unitsFor(margin: number): number {
    return BASE_UNITS + Math.floor((margin * this.checkpointBytes()) / this.unitSizeBytes);
  }

  private of({ id }: Holder): { held: number; upTo: number } {
    const [held = 0, upTo = 0] = this.keyList.state.get('ballast')?.[id] ?? [];
    return { held, upTo };
  }

  private note(holder: Holder, held: number, upTo: number, starved: boolean): void {
    const { state } = this.keyList;
    this.pool.setStarved(holder, starved);
    state.set('ballast', { ...state.get('ballast'), [holder.id]: [held, upTo, starved] });
  }

  private secrets(holder: Holder, from: number, to: number): ReturnType<typeof ballastSecrets>[] {
    const ownerKey = fromHex(this.keyList.settings.require('constants').ownerKey);
    return Array.from({ length: to - from }, (_, index) =>
      ballastSecrets(ownerKey, this.editionOf(holder)[0], from + index, holder.identity),
    );
  }

  private inTurn(holder: Holder, work: () => Promise<void>): Promise<void> {
    const turns = this.turns.get(holder) ?? new Serial();
    this.turns.set(holder, turns);
    return turns.run(work).catch((error: unknown) => {
      ignoreStoreError(error);
      this.notBeforeMs.set(holder, this.world.steadyMs() + RETRY_MS);
    });
  }

  private async lay(holder: Holder): Promise<void> {
    await this.recount(holder);
    if (!this.mayLay(holder)) return;
    const [wanted, needed] = [this.wantedUnits(), this.wantedUnits(NEEDED)];
    const isWorthIt = this.of(holder).held < needed;
    try {
      for (
        let { held } = this.of(holder);
        isWorthIt && held < wanted && holder.takesRecords;
        { held } = this.of(holder)
      ) {
        const end = Math.min(held < needed ? needed : wanted, held + UNITS_AT_ONCE);
        if (
          held >= needed &&
          (holder.space?.freeBytes ?? Number.POSITIVE_INFINITY) < (end - held + BASE_UNITS) * this.unitSizeBytes
        )
          break;
        await this.put(holder, held, end);
        this.note(holder, end, this.of(holder).upTo, holder.starved);
      }
    } finally {
      const { held, upTo } = this.of(holder);
      if (held >= needed) this.note(holder, held, upTo, false);
      holder.ballastDueBytes = Math.max(0, this.unitsFor(WANTED) - held) * this.unitSizeBytes;
    }
  }

  private editionOf({ id }: Holder): readonly [number: number, cut: number] {
    return this.keyList.settings.get('ballastEditions')?.[id] ?? [0, 0];
  }

  /** Its names must be on record in the pool first. */
  private mayLay(holder: Holder): boolean {
    return this.editionOf(holder)[1] <= this.keyList.state.require('confirmed').cut;
  }

  /** Each object always has the same bytes, so putting it again replaces nothing. */
  private async put(holder: Holder, from: number, to: number): Promise<void> {
    const { incarnation } = holder;
    this.note(holder, this.of(holder).held, Math.max(to, this.of(holder).upTo), holder.starved);
    const puts = this.secrets(holder, from, to).map(({ token, fillKey }) => {
      const unit = Buffer.alloc(this.unitSizeBytes);
      codec.mask(fillKey(), 0, unit, unit);
      return holder.put(token, unit);
    });
    try {
      await allOrFirstError(puts);
      await holder.flush(incarnation);
    } catch (error) {
      const { held, upTo } = this.of(holder);
      if (error instanceof StoreError && error.fault === 'full') this.note(holder, held, upTo, true);
      throw error;
    }
  }

  /** Lets a holder that has refused a put or a delete show that it no longer does. */
  private async tryOut(holder: Holder): Promise<void> {
    const { held } = this.of(holder);
    const willBeLaid = this.pool.isStaying(holder) && held < this.wantedUnits(NEEDED);
    if (!this.mayLay(holder) || (holder.refusals.put && willBeLaid)) return;
    await this.put(holder, held, held + 1).catch(ignoreStoreError);
    await this.shed(holder, held);
    if (holder.refusals.put) this.notBeforeMs.set(holder, this.world.steadyMs() + RETRY_MS);
  }

  private async recount(holder: Holder): Promise<void> {
    if (this.of(holder).upTo !== UNKNOWN) return;
    const unit = Buffer.allocUnsafeSlow(this.unitSizeBytes);
    const isThere = async (index: number): Promise<boolean> =>
      (await holder.get(this.secrets(holder, index, index + 1)[0]?.token as Token, unit)) !== 'absent';
    let end = 0;
    while (end < MAX_COUNTED && (await isThere(end))) end += UNITS_AT_ONCE;
    await holder.check();
    this.note(holder, Math.max(0, end - 2 * UNITS_AT_ONCE), end + UNITS_AT_ONCE, holder.starved);
  }

  /** True if more could be given up. Room that is not held may be taken by another program, so a pin gets only what it needs. */
  private async makeRoom(holder: Holder, what: UrgentPut): Promise<boolean> {
    let hasMore = false;
    await this.inTurn(holder, async () => {
      await this.recount(holder);
      const least = what === 'pin' ? 0 : HEAD_UNITS;
      const kept = what === 'stripe' ? least : Math.max(least, this.of(holder).upTo - 2 * HEAD_UNITS);
      await this.giveUp(holder, kept);
      hasMore = kept > least;
    });
    return hasMore;
  }

  private async giveUp(holder: Holder, kept: number): Promise<void> {
    const { held, upTo } = this.of(holder);
    this.note(holder, held, upTo, true);
    this.notBeforeMs.set(holder, this.world.steadyMs() + RETRY_MS);
    // Units of files that are on their way would take the room.
    while (upTo > kept && holder.isPutting) await sleep(this.world, 10);
    await this.shed(holder, kept);
  }

  private async shed(holder: Holder, kept: number): Promise<void> {
    await this.recount(holder);
    const { incarnation } = holder;
    for (let { held, upTo } = this.of(holder); upTo > kept; { held, upTo } = this.of(holder)) {
      const from = Math.max(kept, upTo - UNITS_AT_ONCE);
      this.note(holder, Math.min(held, from), upTo, holder.starved);
      await holder.delete(this.secrets(holder, from, upTo).map(({ token }) => token));
      await holder.flush(incarnation);
      this.pool.debit(holder, -Math.max(0, held - from) * this.unitSizeBytes);
      this.note(holder, Math.min(held, from), from, holder.starved);
    }
  }
}
