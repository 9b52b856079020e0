import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { ROOT_INO } from '../../../dist/mount/filesystem.js';
import { tokensOf } from '../../../dist/src/stripes/context.js';
import { createDrive, driveOver } from '../../../dist/src/volume/drive.js';
import { openVolume } from '../../../dist/src/volume/open.js';
import { objectName } from '../../../dist/stores/store.js';
import { MemoryStore } from '../../../test/support/memory-store.js';
import '../../../test/support/one-thread.js';
import { times } from '../figures.js';
import { VirtualWorld } from './virtual-world.js';

export const CODING = { k: 3, n: 5, unitSizeBytes: 4096 };
const PASSPHRASE = 'watched';

class RecordingStore extends MemoryStore {
  constructor(record) {
    super();
    this.record = record;
  }

  put(token, unit) {
    this.record('put', objectName(token), unit.length);
    return super.put(token, unit);
  }

  get(token, into) {
    const name = objectName(token);
    this.record(this.objects.has(name) ? 'get' : 'miss', name, into.length);
    return super.get(token, into);
  }

  delete(tokens) {
    for (const token of tokens) this.record('delete', objectName(token), 0);
    return super.delete(tokens);
  }
}

/** The real volume, on five stores in memory that note every request, under a virtual clock. */
export class WatchedVolume {
  /** All that the stores see together: `{op, name, sizeBytes, store, atMs}`, in order. */
  trace = [];
  /** What they do not see, by object name: `{stripe, draw, link}`. A move keeps the stripe and changes the draw. */
  truth = new Map();
  #folder = mkdtempSync(join(tmpdir(), 'scarfs-watched-'));

  constructor(seed) {
    this.world = new VirtualWorld(seed);
    this.stores = times(
      CODING.n,
      (store) =>
        new RecordingStore((op, name, sizeBytes) =>
          this.trace.push({ op, name, sizeBytes, store, atMs: this.world.nowMs() }),
        ),
    );
  }

  get #environment() {
    const openStore = ({ address }) => this.stores[Number(address.at(-1))];
    return { home: join(this.#folder, 'home'), world: this.world, openStore };
  }

  async create(storeSettings = {}) {
    const stores = this.stores.map((_, index) => ({ address: `memory://${index}`, ...storeSettings }));
    const kdfCost = { memoryKiB: 8, passes: 1 };
    await this.world.finish(createDrive({ ...this.#environment, ...CODING, stores, kdfCost, passphrase: PASSPHRASE }));
  }

  /** As `openDrive` does, but keeps hold of the volume, to learn the truth and to empty its cache. */
  async open(options) {
    const { volume, unlock } = await this.world.finish(
      openVolume({ ...this.#environment, ...options, secret: { passphrase: PASSPHRASE } }),
    );
    const { stripes } = volume.parts.context.keyList;
    const put = stripes.put.bind(stripes);
    stripes.put = (stripe, reach) => {
      for (const [link, token] of tokensOf(stripe).entries())
        this.truth.set(objectName(token), { stripe: stripe.id, draw: stripe.draw, link });
      put(stripe, reach);
    };
    this.volume = volume;
    this.drive = driveOver(volume, unlock);
  }

  async write(name, bytes) {
    const { fileSystem } = this.drive;
    const { ino } = fileSystem.create(ROOT_INO, Buffer.from(name), { mode: 0o100644, umask: 0, uid: 0, gid: 0 });
    fileSystem.open(ino, true);
    await this.world.finish(fileSystem.write(ino, 0, bytes));
    fileSystem.release(ino);
  }

  async read(name) {
    const { fileSystem } = this.drive;
    const { ino, sizeBytes } = fileSystem.lookup(ROOT_INO, Buffer.from(name));
    const bytes = Buffer.alloc(sizeBytes);
    fileSystem.open(ino, false);
    await this.world.finish(fileSystem.read(ino, 0, bytes)).finally(() => fileSystem.release(ino));
    return bytes;
  }

  /** The ids of the stripes that hold a file's bytes. */
  async stripesOf(name) {
    const { stripes } = await this.world.finish(this.drive.locate(name));
    return stripes.map(({ units }) => this.truth.get(units[0].name).stripe);
  }

  sync() {
    return this.world.finish(this.drive.sync());
  }

  close() {
    return this.world.finish(this.drive?.close());
  }

  destroy() {
    return this.close().finally(() => rmSync(this.#folder, { recursive: true, force: true }));
  }
}
