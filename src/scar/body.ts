import { randomBytes } from 'node:crypto';
import { type Payload, payloadBytes } from '../codec/codec.js';
import { scarStripeSeed, unitKey } from '../codec/keys.js';
import { codec } from '../codec/select.js';
import { ScarfsError } from '../errors.js';
import { realWorld, shuffle } from '../world.js';
import { geometryOf, type Version } from './head.js';
import { allSettled, type Holder, type Holders, putSomewhere } from './holders.js';
import { distinctHolders, OBJECT_BYTES, type Site, stripeSites } from './placement.js';
import type { Found } from './survey.js';

const PAYLOAD_BYTES = payloadBytes(OBJECT_BYTES);

export interface Place extends Site {
  readonly stripe: number;
  /** Where a put goes, and so where a get looks first. */
  readonly likely: Holder | undefined;
  /** Everywhere it may be. */
  readonly possible: readonly Holder[];
}

/** One call to a holder. Those of a batch are made in a random order. */
export type Step = () => Promise<unknown>;

function runShuffled(steps: Step[]): Promise<unknown> {
  return allSettled(shuffle(realWorld, steps).map((step) => step()));
}

/** The stripes of one version. */
export class Body {
  readonly version: Version;
  /** The fewest good units that a stripe has had in any read. */
  fewestUnits: number;
  /** No stripe from this one on has been coded for a put. */
  preparedStripes = 0;
  private readonly storeOfColumn = new Map<number, Holder>();

  constructor(
    private readonly holders: Holders,
    { version, sightings }: Found,
  ) {
    this.version = version;
    this.fewestUnits = version.n;
    for (const { holder, head } of sightings) if (head && !holder.isMember) this.storeOfColumn.set(head.column, holder);
  }

  async places(stripe: number): Promise<Place[]> {
    const { bodyKey, storeColumns } = this.version;
    const sites = stripeSites(bodyKey, stripe, this.version);
    const rankings = await Promise.all(
      sites.map(({ link, column }) => (column < storeColumns ? [] : this.holders.nearest(link))),
    );
    const answering = rankings.map((ranking) => ranking.filter(({ failure }) => !failure));
    const members = distinctHolders(answering.slice(0, this.version.n));
    return sites.map((site, index) =>
      site.column < storeColumns
        ? { ...site, stripe, likely: this.storeOfColumn.get(site.column), possible: this.holders.stores }
        : {
            ...site,
            stripe,
            likely: site.isDecoy ? answering[index]?.[0] : members[index],
            possible: rankings[index] ?? [],
          },
    );
  }

  /** Codes a stripe. `plain` is free again on return. */
  async prepare(stripe: number, plain: Buffer): Promise<Step[]> {
    const places = await this.places(stripe);
    this.holders.requireAnswers();
    const real = places.filter(({ isDecoy }) => !isDecoy);
    const units = real.map(() => Buffer.allocUnsafe(OBJECT_BYTES));
    const keys = real.map(({ column }) => this.keyOf(stripe, column));
    await codec.encode(geometryOf(this.version), plain, keys, units);
    this.preparedStripes = stripe + 1;
    const taken = new Set(real.map(({ likely }) => likely));
    return places.map(({ link, likely, possible, isDecoy }, index) => {
      const object = units[index] ?? randomBytes(OBJECT_BYTES);
      const put = (holder: Holder): Promise<void> => holder.put(holder.tokenAt(link), object);
      return () => putSomewhere(likely, possible, isDecoy ? new Set() : taken, put);
    });
  }

  /** Durable on return. */
  async write(prepared: Step[]): Promise<void> {
    await runShuffled(prepared);
    await this.holders.flush();
  }

  /** The data payloads of these stripes, in order. Parity and decoys are fetched too, so that all look alike. */
  async read(stripes: readonly number[]): Promise<Buffer[]> {
    const reads = await Promise.all(
      stripes.map(async (stripe) => ({ places: await this.places(stripe), good: new Map<number, Buffer>() })),
    );
    await runShuffled(
      reads.flatMap(({ places, good }) => places.map((place) => () => this.collect(place, place.likely, good))),
    );
    const payloads: Buffer[] = [];
    for (const { places, good } of reads) {
      await allSettled(places.filter(({ isDecoy }) => !isDecoy).map((place) => this.search(place, good)));
      this.fewestUnits = Math.min(this.fewestUnits, good.size);
      payloads.push(...(await this.rebuild(good)));
    }
    return payloads;
  }

  /** The payload of an authentic unit, or null. */
  async fetch({ stripe, link, column, isDecoy }: Place, from: Holder | undefined): Promise<Buffer | null> {
    const object = await from?.get(from.tokenAt(link));
    if (!from || !object?.length || isDecoy || !(await codec.open(object, this.keyOf(stripe, column)))) return null;
    if (!from.isMember) this.storeOfColumn.set(column, from);
    return object.subarray(0, PAYLOAD_BYTES);
  }

  private async collect(place: Place, from: Holder | undefined, good: Map<number, Buffer>): Promise<void> {
    const payload = await this.fetch(place, from);
    if (payload) good.set(place.column, payload);
  }

  /** Looks further while units are short: a store may have lost its head, and peers may have come and gone. */
  private async search(place: Place, good: Map<number, Buffer>): Promise<void> {
    for (const holder of place.possible) {
      if (good.size >= this.version.k || good.has(place.column)) return;
      if (holder !== place.likely) await this.collect(place, holder, good);
    }
  }

  private async rebuild(good: Map<number, Buffer>): Promise<Buffer[]> {
    const { k, n } = this.version;
    if (good.size < k) {
      throw new ScarfsError(
        'unreadable',
        `The name is there, but needs ${k} of the ${n} stores or peers it was put on, and only ${good.size} gave ` +
          `a good unit. Give more of them.${this.holders.excuses}`,
      );
    }
    const known = [...good].map(([unitIndex, bytes]): Payload => ({ unitIndex, bytes }));
    known.sort((left, right) => left.unitIndex - right.unitIndex);
    const data = Array.from({ length: k }, (_, unitIndex) => ({
      unitIndex,
      bytes: good.get(unitIndex) ?? Buffer.allocUnsafe(PAYLOAD_BYTES),
    }));
    const wanted = data.filter(({ unitIndex }) => !good.has(unitIndex));
    if (wanted.length > 0) await codec.rebuild(geometryOf(this.version), known.slice(0, k), wanted);
    return data.map(({ bytes }) => bytes);
  }

  private keyOf(stripe: number, unitIndex: number): Buffer {
    const { bodyKey } = this.version;
    return unitKey(bodyKey, scarStripeSeed(bodyKey, stripe), geometryOf(this.version), unitIndex);
  }
}
