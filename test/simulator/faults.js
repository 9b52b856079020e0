const HONEST_FAULTS = ['unavailable', 'hung', 'full', 'read-only', 'unplugged', 'flaky'];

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
    const kind = random.pick([...HONEST_FAULTS, 'restart', ...(isAffordable ? ['lying', 'rot', 'rollback'] : [])]);
    if (kind === 'restart') store.cutPower(true);
    else if (HONEST_FAULTS.includes(kind)) store.fault = kind;
    else this.#betray(store, kind);
    return `${kind} ${store.address}`;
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
