/** Text that compresses to about a third, and does not repeat. */
export function textOf(random, sizeBytes) {
  const words = ['stripe ', 'unit ', 'of the ', 'holder\n', 'key-list ', 'a ', 'pool, ', 'is read '];
  const picks = random.bytes(Math.ceil(sizeBytes / 2));
  const text = Array.from(picks, (pick) => (pick < 200 ? words[pick % 8] : `${pick} `)).join('');
  return Buffer.from(text).subarray(0, sizeBytes);
}

/** Bytes for files: noise, text, runs of one byte, and copies of what came before, whole or shifted. */
export class Contents {
  #earlier = [];

  constructor(random) {
    this.random = random;
  }

  next(sizeBytes) {
    const { random } = this;
    const old = random.pick(this.#earlier) ?? random.bytes(1);
    const bytes = random.pick([
      () => random.bytes(sizeBytes),
      () => random.bytes(sizeBytes),
      () => textOf(random, sizeBytes),
      () => textOf(random, sizeBytes),
      () => Buffer.alloc(sizeBytes, random.below(2)),
      () => old,
      () => Buffer.concat([random.bytes(random.below(40)), old, old]).subarray(0, Math.max(sizeBytes, old.length)),
    ])();
    if (bytes.length > 200) this.#earlier = [...this.#earlier.slice(-5), bytes];
    return bytes;
  }
}
