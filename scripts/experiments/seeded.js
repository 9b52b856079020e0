import { SeededRandom } from '../../test/support/seeded-random.js';

/** Chance that repeats, in the forms that experiments need. */
export class Seeded {
  #source;

  constructor(seed) {
    this.#source = new SeededRandom(seed);
  }

  bytes(count) {
    return this.#source.bytes(count);
  }

  /** In (0, 1). */
  fraction() {
    return (this.bytes(6).readUIntBE(0, 6) + 0.5) / 2 ** 48;
  }

  below(count) {
    return Math.floor(this.fraction() * count);
  }

  /** Up to `count` of the items, in random order. */
  sample(items, count) {
    const rest = [...items];
    const length = Math.min(count, rest.length);
    for (let index = 0; index < length; index++) {
      const other = index + this.below(rest.length - index);
      [rest[index], rest[other]] = [rest[other], rest[index]];
    }
    return rest.slice(0, length);
  }
}
