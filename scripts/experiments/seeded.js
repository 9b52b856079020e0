import { createCipheriv, createHash } from 'node:crypto';

const BLOCK = Buffer.alloc(16 * 1024);

/** Chance that repeats: the key stream of AES under the hash of the seed. */
export class Seeded {
  #cipher;
  #rest = Buffer.alloc(0);

  constructor(seed) {
    this.#cipher = createCipheriv('aes-256-ctr', createHash('sha256').update(`${seed}`).digest(), Buffer.alloc(16));
  }

  bytes(count) {
    if (count > this.#rest.length) this.#rest = this.#cipher.update(count > BLOCK.length ? Buffer.alloc(count) : BLOCK);
    const bytes = this.#rest.subarray(0, count);
    this.#rest = this.#rest.subarray(count);
    return bytes;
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
