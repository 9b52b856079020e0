import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { resolvePath } from '../../dist/src/files/paths.js';
import { FaultyStore } from './faulty-store.js';
import { SeededRandom } from './seeded-random.js';
import { VirtualClock } from './virtual-clock.js';
import { fixedFolder, UNIT_BYTES, VirtualProcess } from './virtual-process.js';

export const PASSPHRASE = 'a passphrase';
/** Of a stripe with k = 3. */
export const STRIPE_BYTES = 3 * (UNIT_BYTES - 16);

/** A volume with its files in the root, and the stores and the clock that it runs on. */
class VirtualVolume {
  clock = new VirtualClock();
  /** By name: what was written. */
  files = new Map();
  #processes = [];

  constructor(seed, stores, folder) {
    this.folder = folder;
    this.random = new SeededRandom(seed);
    this.stores = Array.from(
      { length: stores },
      (_, index) => new FaultyStore(join(this.folder, `store-${index}`), this.clock, this.random),
    );
  }

  get drive() {
    return this.running.drive;
  }

  get ballastUnits() {
    const { ballast, context } = this.running.volume.parts;
    return [...context.pool.holders.values()].reduce((sum, holder) => sum + ballast.of(holder).held, 0);
  }

  spawn(home = 'home', stores = this.stores) {
    this.#processes.push(
      new VirtualProcess({ clock: this.clock, random: this.random, stores, home: join(this.folder, home) }),
    );
    return this.#processes.at(-1);
  }

  async reopen(options) {
    await this.running?.drive.close();
    this.running = await this.spawn().open(PASSPHRASE, options);
  }

  /** A new machine, with these stores only. */
  async recover(home, stores = this.stores, options = { access: 'read' }) {
    const running = this.spawn(
      home,
      this.stores.map((store) =>
        stores.includes(store) ? store : Object.assign(store.clone(), { fault: 'unplugged' }),
      ),
    );
    await running.recover(PASSPHRASE, stores);
    return running.open(PASSPHRASE, options);
  }

  /** `content` is the bytes, or how many random ones. */
  async write(name, content, { fileSystem } = this.running) {
    const bytes = Buffer.isBuffer(content) ? content : this.random.bytes(content);
    const { ino } = fileSystem.create(1, Buffer.from(name), {
      mode: constants.S_IFREG | 0o644,
      umask: 0,
      uid: 0,
      gid: 0,
    });
    fileSystem.open(ino, true);
    try {
      await fileSystem.write(ino, 0, bytes);
    } finally {
      fileSystem.release(ino);
    }
    this.files.set(name, bytes);
    return ino;
  }

  /** Writes files until one is refused, and returns the error. */
  async fill(prefix, sizeBytes) {
    for (let index = 0; index < 1000; index++) {
      const error = await this.write(`${prefix}-${index}`, sizeBytes).then(
        () => null,
        (refusal) => refusal,
      );
      if (error) return error;
      await this.clock.sleep(50);
    }
    assert.fail('no write was refused');
  }

  remove(name) {
    this.running.fileSystem.unlink(1, Buffer.from(name));
    this.files.delete(name);
  }

  async read(name, { fileSystem, volume } = this.running) {
    const { ino, sizeBytes } = resolvePath(fileSystem, name);
    const bytes = Buffer.alloc(sizeBytes);
    volume.parts.cache.drop();
    await fileSystem.read(ino, 0, bytes);
    return bytes;
  }

  async assertFiles(running = this.running) {
    for (const [name, bytes] of this.files)
      assert.ok((await this.read(name, running)).equals(bytes), `${name} differs`);
  }

  async sync(outcome = 'synced') {
    const report = await this.drive.sync();
    assert.equal(report.outcome, outcome, report.problem);
    return report;
  }

  async unitsOf(path) {
    return (await this.drive.locate(path)).stripes.flatMap(({ units }) => units);
  }

  sum(measure) {
    return this.stores.reduce((sum, store) => sum + measure(store), 0);
  }

  async end() {
    await this.clock.run(() => Promise.all(this.#processes.map((running) => running.stop())));
  }
}

/** As the `create` of a test: gives the stores the addresses of buckets. */
export function remoteStores(stores) {
  for (const [index, store] of stores.entries()) store.address = `s3://bucket/${index}`;
}

/** A test on a new volume, 3-of-5 unless `create(stores)` gives other options. It is opened with `open`. */
export function volumeTest(name, { stores = 5, create, open }, body) {
  test(name, async () => {
    const { folder, release } = await fixedFolder(name);
    const volume = new VirtualVolume(name, stores, folder);
    try {
      await volume.clock.run(async () => {
        const created = await volume.spawn().create({ passphrase: PASSPHRASE, ...create?.(volume.stores) });
        volume.recoveryKey = created.recoveryKey;
        await volume.reopen(open);
        await body(volume);
      });
    } finally {
      await volume.end().finally(release);
    }
  });
}
