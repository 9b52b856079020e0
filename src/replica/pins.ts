import type { Token } from '../../stores/store.js';
import { StoreError } from '../../stores/store.js';
import { fromHex } from '../codec/keys.js';
import type { Value } from '../codec/values.js';
import type { Identity, Writer } from '../keylist/settings.js';
import type { Ballast, UrgentPut } from '../pool/ballast.js';
import type { Holder } from '../pool/holder.js';
import type { Context } from '../stripes/context.js';
import { fence, type Head, headRecord, headsIn, headTrail, readWriter, writerRecord } from './head.js';
import { anchorRecord, anchorTrail, noticeFor, readAnchor, termOfNotice } from './identity.js';
import { spentPins, type TrailContents } from './spent-pins.js';
import { type FoundPin, getPin, markersFor, type Pin, sealPin, search, type Trail, tokenOf } from './trail.js';

export interface WantedPin extends Pin {
  record(holder: Holder): Value[];
  /** Whether a rival may have put another record in this place. */
  readonly isContested?: boolean;
}

/** What one holder shows of the volume. */
export interface Sighting {
  heads: Head[];
  fences: { term: number; writer: Writer }[];
  /** Of the newest master key that it has an anchor or a notice for: how many shares it takes, and who put that. */
  newestEdition: number;
  newestThreshold: number;
  newestTerm: number;
  /** Whether it has an anchor of another master key that is no older than this one. */
  hasRivalKey: boolean;
}

interface Present {
  readonly token: Token;
  readonly pin: Pin;
  /** False if it is damaged, or may not have arrived. */
  good: boolean;
}

interface Known {
  readonly incarnation: number;
  readonly present: Map<string, Present>;
  /** As the last survey found it. */
  surveyed?: TrailContents;
}

const placeOf = ({ trail, level, number, twin }: Pin): Pin => ({ trail, level, number, twin });

export function trailPins(trail: Trail, number: number, record: (holder: Holder) => Value[]): WantedPin[] {
  return [
    ...markersFor(trail, number).map((marker) => ({ ...marker, record: () => [] })),
    { trail, level: 0, number, record },
  ];
}

/** The last two are kept, for a superseded writer that was not looking. */
export function fencePins(identity: Identity, term: number, writer: Writer): WantedPin[] {
  const trail = headTrail(fromHex(identity.masterKey));
  return [term - 1, term]
    .filter((one) => one > 1)
    .map((one) => ({ ...fence(trail, one), record: () => writerRecord(writer) }));
}

/** Which pins each holder has. It is learnt by searching, so no record of it can go stale. */
export class Pins {
  private readonly known = new Map<Holder, Known>();

  constructor(
    private readonly context: Context,
    private readonly ballast: Pick<Ballast, 'urgently'>,
  ) {}

  /** In the order to write them: an anchor must never lead to a master key that has no head. */
  wantedFor(head: Head, identity: Identity): WantedPin[] {
    const { world } = this.context;
    return [
      ...fencePins(identity, head.term, head.writer),
      ...trailPins(headTrail(fromHex(identity.masterKey)), head.generation, () => headRecord(head)).map((pin) => ({
        ...pin,
        isContested: pin.level === 0,
      })),
      ...[identity.passphrase, identity.recovery].flatMap((recipient) =>
        trailPins(anchorTrail(recipient), identity.edition, (holder) =>
          anchorRecord(world, identity, recipient, holder, head.term),
        ),
      ),
      ...(identity.replaced ?? []).map((key) => ({ ...noticeFor(key), record: () => [head.term] })),
    ];
  }

  /** Second copies, so that no one object on a store is indispensable. `recover` works without them. */
  twinsFor(identity: Identity, heads: readonly Head[]): WantedPin[] {
    const trail = headTrail(fromHex(identity.masterKey));
    const twin = (pins: WantedPin[], kind: Pin['twin']): WantedPin[] =>
      pins.map((pin) => (pin.level === 0 ? { ...pin, twin: kind } : pin));
    const anchor = (holder: Holder): Value[] => anchorRecord(this.context.world, identity, identity.passphrase, holder);
    return [
      ...heads.flatMap((head) =>
        twin(
          trailPins(trail, head.generation, () => headRecord(head)),
          'plain',
        ),
      ),
      ...twin(trailPins(anchorTrail(identity.passphrase), identity.edition, anchor), 'numbered'),
    ];
  }

  /** False once the holder has been offline: anything may have happened to it. */
  knows(holder: Holder): boolean {
    return this.known.get(holder)?.incarnation === holder.incarnation;
  }

  forget(holder: Holder): void {
    this.known.delete(holder);
  }

  /** Takes it on trust that the holder has exactly these pins. */
  assume(holder: Holder, pins: readonly Pin[]): void {
    this.remember(holder, holder.incarnation, pins, () => true);
  }

  /** Even of a holder that has gone offline since. */
  has(holder: Holder, pins: readonly Pin[]): boolean {
    const present = this.known.get(holder)?.present;
    return pins.every((pin) => present?.get(tokenOf(pin, holder).toString('hex'))?.good);
  }

  countOn(holder: Holder): number {
    return this.known.get(holder)?.present.size ?? 0;
  }

  /** Those that are there, and are not what they should be. */
  countDamaged(holder: Holder, pins: readonly Pin[]): number {
    const present = this.known.get(holder)?.present;
    return pins.filter((pin) => present?.get(tokenOf(pin, holder).toString('hex'))?.good === false).length;
  }

  tokensOn(holder: Holder): Token[] {
    return [...(this.known.get(holder)?.present.values() ?? [])].map(({ token }) => token);
  }

  async get(holder: Holder, pin: Pin): Promise<FoundPin | null> {
    const into = this.context.unitBuffers.take();
    const found = await getPin(holder, pin, into);
    this.context.unitBuffers.give(into);
    return found;
  }

  async survey(holder: Holder, identity: Identity, expected: { term: number; generation: number }): Promise<Sighting> {
    const { keyList, coding } = this.context;
    const { incarnation } = holder;
    const trail = headTrail(fromHex(identity.masterKey));
    const look = async (one: Trail, number: number): Promise<FoundPin[]> => {
      const twins = one.levels === trail.levels;
      const pins = await search(holder, one, coding.unitSizeBytes, { expected: number, twins });
      const editions = new Set([
        ...pins.flatMap((pin) => (pin.level === 0 ? pin.number : [])),
        identity.edition - 1,
        identity.edition,
      ]);
      for (const edition of twins ? [] : editions) {
        const twin = await this.get(holder, { trail: one, level: 0, number: edition, twin: 'numbered' });
        if (twin) pins.push(twin);
      }
      return pins;
    };
    const onHeadTrail = await look(trail, expected.generation);
    const onAnchorTrails = [
      ...(await look(anchorTrail(identity.passphrase), identity.edition)),
      ...(await look(anchorTrail(identity.recovery), identity.edition)),
    ];
    const headPins = onHeadTrail.filter(({ level, record }) => level === 0 && record);
    const heads = headsIn(headPins);
    const topTerm = Math.max(expected.term, ...heads.map(({ term }) => term));
    const fences = await this.fencesNear(holder, trail, topTerm, heads);
    const retired: FoundPin[] = [];
    for (const { key, levels } of keyList.settings.get('retiredTrails') ?? []) {
      const old = { key: fromHex(key), levels, isOpen: true, check: () => undefined };
      retired.push(...(await look(old, 0)), ...(await this.fencesNear(holder, old, topTerm, [])));
    }
    const notices = await Promise.all((identity.replaced ?? []).map((key) => this.get(holder, noticeFor(key))));
    const ownNotice = await this.get(holder, noticeFor(identity.recovery.trailKey));
    const replacedIn = ownNotice?.record ? termOfNotice(ownNotice.record) : null;
    await holder.check();
    const anchors = onAnchorTrails.flatMap((pin) =>
      pin.level === 0 && pin.record ? { pin, ...readAnchor(pin.record, pin.number) } : [],
    );
    const foreign = new Set(anchors.filter(({ stamp }) => stamp !== identity.stamp).map(({ pin }) => pin));
    const [newest] = anchors.sort((a, b) => b.pin.number - a.pin.number);
    const found = [...onHeadTrail, ...onAnchorTrails, ...fences, ...retired];
    for (const notice of [...notices, ownNotice]) if (notice) found.push(notice);
    this.remember(holder, incarnation, found, (pin) => pin.record !== null && !foreign.has(pin));
    this.require(holder).surveyed = {
      trail,
      heads: heads.filter((_, index) => !headPins[index]?.twin),
      fenceTerms: fences.map(({ number }) => number),
    };
    return {
      heads,
      fences: fences.flatMap(({ number, record }) => (record ? [{ term: number, writer: readWriter(record) }] : [])),
      newestEdition: Math.max(newest?.pin.number ?? 0, replacedIn === null ? 0 : identity.edition + 1),
      newestThreshold: newest?.threshold ?? 0,
      newestTerm: Math.max(
        replacedIn ?? 0,
        ...anchors.filter(({ edition }) => edition > identity.edition).map(({ term = 0 }) => term),
      ),
      hasRivalKey: replacedIn !== null || [...foreign].some(({ number }) => number >= identity.edition),
    };
  }

  /** Whether it has an anchor for a recovery key that was replaced. */
  async hasReplacedAnchor(holder: Holder, { replaced = [] }: Identity): Promise<boolean> {
    for (const trailKey of replaced) {
      const pins = await search(holder, anchorTrail({ trailKey }), this.context.coding.unitSizeBytes);
      if (pins.some(({ level, record }) => level === 0 && record)) return true;
    }
    return false;
  }

  /** Whether a machine has taken the volume over there under an earlier master key. */
  async hasOldFence(holder: Holder, { oldFences }: Identity): Promise<boolean> {
    const into = Buffer.allocUnsafeSlow(this.context.coding.unitSizeBytes);
    for (const token of oldFences?.[holder.id] ?? [])
      if ((await holder.get(fromHex(token), into)) === 'found') return true;
    return false;
  }

  /** Puts those that a surveyed holder lacks, each durable before the next. */
  async write(holder: Holder, pins: readonly WantedPin[], what: UrgentPut = 'pin'): Promise<void> {
    const { coding, keyList, world } = this.context;
    const { present, incarnation } = this.require(holder);
    for (const pin of pins) {
      const token = tokenOf(pin, holder);
      const known = present.get(token.toString('hex'));
      if (known?.good) continue;
      const entry = { token, pin: placeOf(pin), good: false };
      present.set(token.toString('hex'), entry);
      const format = pin.level === 0 && !pin.trail.isOpen ? keyList.format : undefined;
      const sealed = sealPin(holder, { ...pin, format }, pin.record(holder), coding.unitSizeBytes, world);
      const put = async (): Promise<void> => {
        if (known || !pin.isContested) return holder.put(...sealed);
        if (await holder.putNew(...sealed)) return;
        this.forget(holder);
        throw new StoreError('unavailable', 'it has a head that this writer did not put');
      };
      await this.ballast.urgently(holder, what, put).catch(async (error: unknown) => {
        if (!(error instanceof StoreError && error.fault === 'full' && (await this.dropSpent(holder)))) throw error;
        await put();
      });
      await holder.flush(incarnation);
      entry.good = true;
    }
  }

  /** Deletes every other pin, from the bottom up, so that a search still finds what a crash leaves. */
  async keepOnly(holder: Holder, pins: readonly Pin[], isKept: (pin: Pin) => boolean = () => false): Promise<void> {
    const { present, incarnation } = this.require(holder);
    const kept = new Set(pins.map((pin) => tokenOf(pin, holder).toString('hex')));
    const spare = [...present].filter(([name, { pin }]) => !kept.has(name) && !isKept(pin));
    for (const level of [...new Set(spare.map(([, { pin }]) => pin.level))].sort((a, b) => a - b)) {
      const batch = spare.filter(([, { pin }]) => pin.level === level);
      await holder.delete(batch.map(([, { token }]) => token));
      await holder.flush(incarnation);
      for (const [name] of batch) present.delete(name);
    }
  }

  /** For a holder that is full. True if anything was deleted. */
  private async dropSpent(holder: Holder): Promise<boolean> {
    const surveyed = this.known.get(holder)?.surveyed;
    if (!surveyed) return false;
    const { state } = this.context.keyList;
    const { trail } = surveyed;
    const heads = surveyed.heads.filter(({ generation }) =>
      this.has(holder, [{ trail, level: 0, number: generation }]),
    );
    const limits = [
      state.require('confirmed').generation,
      state.get('whole')?.[holder.id]?.[0],
      state.get('olderStates')?.[holder.id],
    ].filter((limit) => limit !== undefined);
    const spent = spentPins({ ...surveyed, heads }, limits).map((pin) => tokenOf(pin, holder));
    const before = this.countOn(holder);
    await this.keepOnly(holder, [], (pin) => !spent.some((token) => token.equals(tokenOf(pin, holder))));
    return this.countOn(holder) < before;
  }

  /** Writers that died one after another have deleted none, and may each have missed this holder. */
  private async fencesNear(holder: Holder, trail: Trail, top: number, heads: readonly Head[]): Promise<FoundPin[]> {
    const seen = new Map<number, FoundPin | null>();
    const walk = async (from: number, step: 1 | -1, atLeast: number): Promise<void> => {
      for (let [term, left] = [from, atLeast]; term >= 2 && left >= 0; term += step, left--) {
        if (!seen.has(term)) seen.set(term, await this.get(holder, fence(trail, term)));
        if (seen.get(term)?.record) left = Math.max(left, 2);
      }
    };
    const first = Math.max(2, top - 4);
    await walk(first, 1, top + 2 - first);
    await walk(top, -1, 4);
    for (const { term } of heads.filter((head) => head.term < top - 4)) {
      await walk(term + 1, 1, 1);
      await walk(term, -1, 1);
    }
    return [...seen.values()].filter((pin) => pin !== null).sort((a, b) => a.number - b.number);
  }

  private remember<T extends Pin>(
    holder: Holder,
    incarnation: number,
    pins: readonly T[],
    isGood: (pin: T) => boolean,
  ): void {
    const present = new Map<string, Present>();
    for (const pin of pins) {
      const token = tokenOf(pin, holder);
      present.set(token.toString('hex'), { token, pin: placeOf(pin), good: isGood(pin) });
    }
    this.known.set(holder, { incarnation, present });
  }

  private require(holder: Holder): Known {
    const known = this.known.get(holder);
    if (!known) throw new Error('the holder has not been surveyed');
    return known;
  }
}
