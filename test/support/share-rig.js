import assert from 'node:assert/strict';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseCapability } from '../../dist/src/codec/capability.js';
import { OpenVolume } from '../../dist/src/library/open-volume.js';
import { fetchShare } from '../../dist/src/transfer/fetching.js';
import { createDrive, driveOver, recoverDrive } from '../../dist/src/volume/drive.js';
import { openVolume } from '../../dist/src/volume/open.js';
import { MemoryStore } from './memory-store.js';

/** Tells `rig.onChange` of each put and delete, before it happens. */
export class WatchedStore extends MemoryStore {
  constructor(rig) {
    super();
    this.rig = rig;
  }

  async put(token, unit) {
    this.rig.onChange?.();
    return super.put(token, unit);
  }

  async delete(tokens) {
    this.rig.onChange?.();
    return super.delete(tokens);
  }

  async get(token, into) {
    await this.rig.onGet?.();
    return super.get(token, into);
  }
}

/** With units of 4 KiB, a share of more than 400 KB has a stored index. */
export class Rig {
  root = mkdtempSync(join(tmpdir(), 'scarfs-'));
  stores = new Map([...'abcde'].map((name) => [`mem://${name}`, new WatchedStore(this)]));
  secret = { passphrase: 'p' };
  openStore = ({ address }) => this.stores.get(address);
  home = join(this.root, 'home');
  made = 0;

  static async create(t) {
    const rig = new Rig();
    t.after(() => rig.crash().finally(() => rmSync(rig.root, { recursive: true })));
    const stores = rig.specs().map((spec) => ({ ...spec, credentials: { password: 'hunter2' } }));
    await createDrive({ ...rig, ...rig.secret, stores, unitSizeBytes: 4096, kdfCost: { memoryKiB: 8, passes: 1 } });
    await rig.open();
    return rig;
  }

  specs(stores = this.stores) {
    return [...stores.keys()].map((address) => ({ address }));
  }

  async open() {
    const { home, secret, openStore } = this;
    const { volume, unlock } = await openVolume({ home, secret, openStore, background: false, access: 'take-over' });
    const { files } = volume.parts;
    Object.assign(this, { volume, unlock, drive: driveOver(volume, unlock) });
    this.api = new OpenVolume(files, this.drive);
  }

  async crash() {
    const { volume, unlock } = this;
    this.volume = null;
    await volume?.abandon().finally(unlock);
  }

  /** The machine is lost, and another takes over. */
  async recover() {
    await this.crash();
    this.home = join(this.root, `home ${this.made++}`);
    await recoverDrive({ ...this, stores: this.specs() });
    await this.open();
  }

  async share(name, bytes) {
    if (bytes) await this.api.writeFile(name, bytes);
    const shared = await this.drive.sharing.share(Buffer.from(`/${name}`), false, {});
    return { ...shared, ...parseCapability(shared.capability) };
  }

  async fetch({ key, digest }, stores = this.stores, inside = '') {
    const destination = join(this.root, `fetched ${this.made++}`);
    const openStore = ({ address }) => stores.get(address);
    await fetchShare({ key, digest, stores: this.specs(stores), destination: Buffer.from(destination), openStore });
    return readFileSync(join(destination, inside));
  }

  /** The stores as they are at this moment. */
  frozen() {
    const copy = ({ objects, label }) => Object.assign(new WatchedStore(this), { objects: new Map(objects), label });
    return new Map([...this.stores].map(([address, store]) => [address, copy(store)]));
  }

  /** The stores as they were at `count` moments spread over `work`. */
  async momentsOf(count, work) {
    const all = [];
    this.onChange = () => all.push(this.frozen());
    await work().finally(() => (this.onChange = null));
    // The end is where the pins and the deletions are.
    const spread = Array.from({ length: count }, (_, index) => 1 - (1 - index / count) ** 4);
    return [...new Set(spread.map((fraction) => all[Math.floor(fraction * all.length)]))];
  }

  async assertTidy() {
    assert.equal((await this.drive.sync()).outcome, 'synced');
    const { health, unknownObjects, badUnits } = await this.drive.scrub({});
    assert.deepEqual({ health, unknownObjects, badUnits }, { health: 'safe', unknownObjects: 0, badUnits: 0 });
    const { keyList } = this.volume.parts.context;
    const listed = keyList.shares.all().flatMap(([, { streams }]) => streams);
    assert.deepEqual(keyList.extents.streams().sort(), listed.sort());
    assert.equal(keyList.garbage.count(), 0);
  }
}
