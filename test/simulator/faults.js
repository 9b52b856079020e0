import { UNIT_BYTES } from '../support/virtual-process.js';

const HONEST_FAULTS = ['unavailable', 'hung', 'full', 'read-only', 'unplugged', 'flaky'];

export function mend(store) {
  return Object.assign(store, { fault: null, capacityBytes: null });
}

/**
 * Decides what goes wrong with the stores, and keeps account of it. A store that was in trouble may lack units
 * until the next whole sync, so it counts among the n - k that may be lost.
 */
export class Faults {
  /** Addresses. */
  troubled = new Set();
  hasLiars = false;
  #earlier = null;

  /** `tolerance` is n - k, or the least of them while the coding changes. */
  constructor(random, tolerance) {
    Object.assign(this, { random, tolerance });
  }

  get withinTolerance() {
    return this.troubled.size <= this.tolerance;
  }

  /** Any number of stores may fail honestly. Once one has lost data, no more than n - k are in trouble. */
  strike(stores) {
    const { random } = this;
    const store = random.pick(stores);
    const isAffordable = new Set([...this.troubled, store.address]).size <= this.tolerance;
    if (!isAffordable && (this.hasLiars || random.chance(0.5))) return 'nothing';
    this.troubled.add(store.address);
    const kind = random.pick([
      ...HONEST_FAULTS,
      'restart',
      'quota',
      ...(isAffordable ? ['lying', 'rot', 'rollback'] : []),
    ]);
    if (kind === 'restart') store.cutPower(true);
    else if (kind === 'quota') this.limit(store, 30);
    else if (HONEST_FAULTS.includes(kind)) store.fault = kind;
    else this.#betray(store, kind);
    return `${kind} ${store.address}`;
  }

  /** Leaves it up to so many units of room, and may or may not say so. */
  limit(store, units) {
    store.capacityBytes = store.usedBytes + this.random.below(units) * UNIT_BYTES;
    store.announces = this.random.chance(0.5);
  }

  /** Any stores go away and the others come back, as disks do that take turns offsite. */
  rotate(stores) {
    if (this.hasLiars) return 'nothing';
    const away = this.random.shuffled(stores).slice(0, this.random.below(stores.length));
    for (const store of stores) store.fault = away.includes(store) ? 'unplugged' : null;
    for (const { address } of away) this.troubled.add(address);
    return `away: ${away.map(({ address }) => address)}`;
  }

  /** Notes what the stores hold now, for one of them to be put back to. */
  remember(stores) {
    this.#earlier = new Map(stores.map(({ address, objects }) => [address, new Map(objects)]));
  }

  /** The stores to do without: the troubled ones, and others up to n - k. */
  pickLost(stores) {
    if (!this.withinTolerance) return [];
    const isTroubled = ({ address }) => this.troubled.has(address);
    const others = this.random.shuffled(stores.filter((store) => !isTroubled(store)));
    const lost = others.slice(0, this.tolerance - this.troubled.size);
    return [...lost, ...stores.filter((store) => isTroubled(store) && this.random.chance(0.7))];
  }

  /** After a sync that left every store with all it should have. */
  forgive(tolerance) {
    this.troubled.clear();
    this.hasLiars = false;
    this.tolerance = tolerance;
  }

  #betray(store, kind) {
    this.hasLiars = true;
    store.lied = true;
    if (kind === 'lying') store.fault = kind;
    else if (kind === 'rollback') store.objects = new Map(this.#earlier?.get(store.address));
    else for (const name of store.objects.keys()) if (this.random.chance(0.4)) store.damage(name);
  }
}
