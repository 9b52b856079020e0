import { objectName, StoreError } from '../../dist/stores/store.js';

const HARMLESS = {
  full: ['readLabel', 'writeLabel', 'deleteLabel', 'get', 'delete', 'flush', 'space'],
  'read-only': ['readLabel', 'get', 'flush', 'space'],
};

/**
 * A store in memory that outlives the processes using it, and goes wrong on demand.
 *
 * `fault` is null, `unavailable`, `full`, `read-only`, `hung` (calls wait until it is cleared), `unplugged`
 * (an empty folder), `flaky` (some calls fail, before or after they took effect) or `lying`.
 */
export class FaultyStore {
  objects = new Map();
  label = null;
  fault = null;
  latencyMs = 2;
  /** Awaited before a unit is given. */
  passUnit = null;
  /** Null for a store that knows no bound. */
  capacityBytes = null;
  /** False for a quota that shows only when it is met. */
  announces = true;
  /** Whether it has answered falsely or lost what was durable. */
  lied = false;
  /** Set by a power cut that its client has yet to hear of. */
  flushFails = false;
  lists = false;
  /** Whether it can refuse to replace an object. */
  tellsNew = true;
  /** Names that were put again while a sound unit was durable under them. */
  overwritten = [];
  calls = { put: 0, get: 0, delete: 0, flush: 0, writeLabel: 0, deleteLabel: 0, readLabel: 0, space: 0 };
  /** By name: what a power cut may bring back. */
  #unflushed = new Map();
  #unsound = new WeakSet();

  constructor(address, clock, random) {
    Object.assign(this, { address, clock, random });
  }

  get usedBytes() {
    return this.objects.size * (this.objects.values().next().value?.length ?? 0);
  }

  get writes() {
    return this.calls.put + this.calls.delete + this.calls.writeLabel + this.calls.deleteLabel;
  }

  clone() {
    const copy = Object.assign(new FaultyStore(), this, { objects: new Map(this.objects), calls: { ...this.calls } });
    copy.#unflushed = new Map(this.#unflushed);
    copy.#unsound = this.#unsound;
    return copy;
  }

  /** Each change since the last flush is kept, undone or torn. A client that stays up hears of it from `flush`. */
  cutPower(clientStaysUp = false) {
    for (const [name, before] of this.#unflushed) {
      const fate = this.random.below(3);
      if (fate === 0) this.#set(name, before);
      else if (fate === 1 && this.objects.has(name)) this.damage(name);
    }
    this.flushFails = clientStaysUp;
    this.#unflushed.clear();
  }

  damage(name) {
    const torn = Buffer.from(this.objects.get(name)).fill(0, this.random.below(this.objects.get(name).length - 16));
    this.#unsound.add(torn);
    this.objects.set(name, torn);
  }

  isSound(name) {
    return this.objects.has(name) && !this.#unsound.has(this.objects.get(name));
  }

  /** The `Store` that one process sees. `client.step` is told of each call just before it takes effect. */
  connect(client) {
    const call = (name, effect, subject) => this.#call(client, name, effect, subject);
    const deleteNames = (names) => call('delete', () => this.#delete(names), names.join());
    const listing = { names: () => [[...this.objects.keys()]], deleteNames };
    const store = this;
    return {
      readLabel: () => call('readLabel', () => (this.fault === 'unplugged' ? null : this.label)),
      writeLabel: (label) => call('writeLabel', () => this.#setLabel(Buffer.from(label))),
      deleteLabel: () => call('deleteLabel', () => this.#setLabel(null)),
      put: (token, unit) => call('put', () => this.#put(objectName(token), unit), objectName(token)),
      ...(this.tellsNew && {
        putNew: (token, unit) => call('put', () => this.#putNew(objectName(token), unit), objectName(token)),
      }),
      get: (token, into) => this.#get(client, objectName(token), into),
      delete: (tokens) => deleteNames(tokens.map(objectName)),
      flush: () => call('flush', () => this.#flush()),
      space: () => call('space', () => this.#space()),
      close: async () => undefined,
      // Pruning may clear up after a liar. On an honest store it would hide a leak.
      get listing() {
        return store.lied || store.lists ? listing : undefined;
      },
    };
  }

  async #call(client, name, effect, subject = '') {
    await this.clock.sleep(this.random.below(this.latencyMs + 1));
    while (this.fault === 'hung' && !client.dead) await this.clock.sleep(1000);
    client.step(name, `${this.address.at(-1)} ${subject}`);
    if (client.dead) throw new StoreError('unavailable', 'its client is gone');
    this.calls[name]++;
    const { fault } = this;
    if (fault === 'unavailable' || HARMLESS[fault]?.includes(name) === false)
      throw new StoreError(fault, `it is ${fault}`);
    if (fault === 'unplugged' && name !== 'get' && name !== 'readLabel')
      throw new StoreError('unavailable', 'it is gone');
    if (fault !== 'flaky' || this.random.chance(0.9)) return effect();
    if (this.random.chance(0.5)) effect();
    throw new StoreError('unavailable', 'it dropped a request');
  }

  async #get(client, name, into) {
    // Most gets are a search for pins, and a timer for each would take most of a run's time.
    if (!this.fault && !client.dead && !this.objects.has(name)) return 'absent';
    if (this.passUnit) await this.passUnit();
    return this.#call(client, 'get', () => {
      let object = this.fault === 'unplugged' ? undefined : this.objects.get(name);
      if (object && this.#lies()) object = this.random.pick([undefined, this.random.pick([...this.objects.values()])]);
      if (!object) return 'absent';
      object.copy(into);
      return object.length === into.length ? 'found' : 'damaged';
    });
  }

  #put(name, unit) {
    if (this.capacityBytes !== null && !this.objects.has(name) && this.usedBytes + unit.length > this.capacityBytes) {
      throw new StoreError('full', 'it is full');
    }
    const old = this.objects.get(name);
    const isDurable = old && !this.#unflushed.has(name) && !this.#unsound.has(old);
    if (isDurable && !this.lied && !old.equals(unit)) this.overwritten.push(name);
    if (!this.#lies()) this.#change(name, Buffer.from(unit));
  }

  #putNew(name, unit) {
    if (this.objects.has(name)) return false;
    this.#put(name, unit);
    return true;
  }

  #delete(names) {
    for (const name of names) if (this.objects.has(name) && !this.#lies()) this.#change(name, undefined);
  }

  #flush() {
    const fails = this.flushFails;
    this.flushFails = false;
    if (fails) throw new StoreError('unavailable', 'it has restarted');
    this.#unflushed.clear();
  }

  #space() {
    const { capacityBytes: totalBytes, address: device } = this;
    return totalBytes === null || !this.announces
      ? null
      : { totalBytes, freeBytes: Math.max(0, totalBytes - this.usedBytes), device };
  }

  #lies() {
    this.lied ||= this.fault === 'lying';
    return this.fault === 'lying' && this.random.chance(0.4);
  }

  #change(name, object) {
    if (!this.#unflushed.has(name)) this.#unflushed.set(name, this.objects.get(name));
    this.#set(name, object);
  }

  #set(name, object) {
    if (object) this.objects.set(name, object);
    else this.objects.delete(name);
  }

  #setLabel(label) {
    this.label = label;
  }
}
