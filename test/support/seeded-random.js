import crypto, { createCipheriv, createHash } from 'node:crypto';
import { syncBuiltinESMExports } from 'node:module';

const BLOCK = Buffer.alloc(16_384);

/** The same seed gives the same stream. */
export class SeededRandom {
  #stream;
  #rest = Buffer.alloc(0);

  constructor(seed) {
    this.#stream = createCipheriv('aes-256-ctr', createHash('sha256').update(`${seed}`).digest(), Buffer.alloc(16));
  }

  bytes(count) {
    if (count > this.#rest.length) this.#rest = this.#stream.update(count > BLOCK.length ? Buffer.alloc(count) : BLOCK);
    const bytes = this.#rest.subarray(0, count);
    this.#rest = this.#rest.subarray(count);
    return bytes;
  }

  /** A whole number from 0 to `limit` - 1. */
  below(limit) {
    return Math.floor((this.bytes(4).readUInt32BE() / 2 ** 32) * limit);
  }

  chance(probability) {
    return this.below(2 ** 32) < probability * 2 ** 32;
  }

  pick(items) {
    return items[this.below(items.length)];
  }

  /** One of `items`, in proportion to its `weight`. */
  weighted(items) {
    let rest = this.below(items.reduce((sum, { weight }) => sum + weight, 0));
    return items.find(({ weight }) => {
      rest -= weight;
      return rest < 0;
    });
  }

  shuffled(items) {
    const rest = [...items];
    return items.map(() => rest.splice(this.below(rest.length), 1)[0]);
  }
}

/** Shamir's shares are drawn by their library, and change what the key-list compresses to. Returns the way to undo this. */
export function seedLibraries(seed) {
  const [random, { randomBytes }] = [new SeededRandom(seed), crypto];
  const use = (source) => {
    crypto.randomBytes = source;
    syncBuiltinESMExports();
  };
  use((count) => Buffer.from(new Uint8Array(random.bytes(count)).buffer));
  return () => use(randomBytes);
}
