import assert from 'node:assert/strict';
import { actualListing } from '../simulator/model.js';
import { PASSPHRASE, volumeTest } from './virtual-volume.js';

/** A read-only home beside a volume's writer, with a count of its requests and a driver's ear. */
class SecondMachine {
  /** By address. */
  requests = new Map();
  writes = 0;
  /** The units and pins that it has been given. */
  fetched = 0;
  told = { entries: new Set(), inodes: new Set() };

  constructor(volume) {
    this.volume = volume;
  }

  get drive() {
    return this.running.drive;
  }

  get fileSystem() {
    return this.running.fileSystem;
  }

  get log() {
    return this.running.messages.join('\n');
  }

  async open(passphrase = PASSPHRASE, access = 'read') {
    await this.running?.drive.close();
    this.running = this.volume.spawn('second');
    const { environment } = this.running;
    const { openStore } = environment;
    if (access === 'read') environment.openStore = (spec) => this.#counting(spec.address, openStore(spec));
    await this.running.open(passphrase, { access });
    this.fileSystem.watch({
      entryChanged: (parent, name) => this.told.entries.add(`${parent}/${name}`),
      inodeChanged: (ino) => this.told.inodes.add(ino),
    });
    return this;
  }

  /** As a program that keeps looking at the drive. */
  async use(forMs) {
    for (const untilMs = this.volume.clock.nowMs + forMs; this.volume.clock.nowMs < untilMs; ) {
      await this.fileSystem.freshen();
      await this.volume.clock.sleep(500);
    }
  }

  assertListing() {
    assert.deepEqual(actualListing(this.running), actualListing(this.volume.running));
  }

  async assertFollows() {
    await this.use(10_000);
    this.assertListing();
    await this.volume.assertFiles(this.running);
  }

  #counting(address, store) {
    for (const name of ['readLabel', 'writeLabel', 'deleteLabel', 'put', 'putNew', 'get', 'delete', 'space']) {
      const request = store[name];
      store[name] = async (...parameters) => {
        this.requests.set(address, (this.requests.get(address) ?? 0) + 1);
        if (!['readLabel', 'get', 'space'].includes(name)) this.writes++;
        const result = await request(...parameters);
        if (result === 'found') this.fetched++;
        return result;
      };
    }
    return store;
  }
}

/** A `volumeTest` on buckets, with `files` small files and a second machine that has mounted them. */
export function followerTest(name, { files = 3, stores = 2, ...options }, body) {
  const create = (all) => {
    for (const [index, store] of all.entries()) store.address = `s3://bucket/${index}`;
  };
  volumeTest(name, { stores, create, ...options }, async (volume) => {
    for (let index = 0; index < files; index++) await volume.write(`file-${index}`, index < 3 ? 20_000 : 100);
    await volume.sync();
    await volume.spawn('second').recover(PASSPHRASE);
    const second = await new SecondMachine(volume).open();
    await body(volume, second);
    assert.equal(second.writes, 0);
    assert.doesNotMatch(second.log, /\n {4}at /);
  });
}

/** Has the writer replace the whole replica. */
export async function checkpoint(volume) {
  volume.running.volume.parts.replica.requestCheckpoint();
  await volume.sync();
}

export async function moveAll(volume) {
  await volume.drive.rekey({ all: true });
  await volume.sync();
}
