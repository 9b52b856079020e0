import { objectName, StoreError } from '../../dist/stores/store.js';

/** A store over a Map. Tests may change `objects` (name to bytes) and `label`, and set `fault` to a StoreFault. */
export class MemoryStore {
  objects = new Map();
  label = null;
  fault = null;

  listing = {
    names: (minBytes = 0) => this.#names(minBytes),
    deleteNames: async (names) => {
      this.#require('full');
      for (const name of names) this.objects.delete(name);
    },
  };

  async readLabel() {
    this.#require('full', 'read-only');
    return this.label && Buffer.from(this.label);
  }

  async writeLabel(label) {
    this.#require();
    this.label = Buffer.from(label);
  }

  async deleteLabel() {
    this.#require('full');
    this.label = null;
  }

  async put(token, unit) {
    this.#require();
    this.objects.set(objectName(token), Buffer.from(unit));
  }

  async get(token, into) {
    this.#require('full', 'read-only');
    const object = this.objects.get(objectName(token));
    if (!object) return 'absent';
    if (object.length !== into.length) return 'damaged';
    object.copy(into);
    return 'found';
  }

  delete(tokens) {
    return this.listing.deleteNames(tokens.map(objectName));
  }

  async flush() {
    this.#require('full', 'read-only');
  }

  async space() {
    return null;
  }

  async close() {}

  async *#names(minBytes) {
    this.#require('full', 'read-only');
    yield [...this.objects].filter(([, bytes]) => bytes.length >= minBytes).map(([name]) => name);
  }

  #require(...harmlessFaults) {
    if (this.fault && !harmlessFaults.includes(this.fault)) {
      throw new StoreError(this.fault, `The memory store is ${this.fault}.`);
    }
  }
}
