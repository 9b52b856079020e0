/** A second machine that has the volume open for reading while the writer works, fails and is replaced. */
import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { walk } from '../../dist/src/files/paths.js';
import { restoreHome, VirtualProcess } from '../support/virtual-process.js';
import { checkContents, withEitherPassphrase } from './checks.js';
import { actualListing, checkRange, entriesOf, expectedListing, isFile } from './model.js';

const SEEN_WITHIN_MS = 10_000;
const WRITES = ['put', 'delete', 'flush', 'writeLabel', 'deleteLabel'];
const NOTHING = Buffer.alloc(0);

/** What a kernel would have cached of the live tree, by what it has to be told to forget it. */
function cacheOf({ fileSystem }) {
  const cache = new Map();
  for (const { attributes } of walk(fileSystem, fileSystem.getattr(1), NOTHING)) {
    const { ino, mode, nlink, uid, sizeBytes, mtime, ctime } = attributes;
    cache.set(`${ino}`, JSON.stringify([mode, nlink, uid, sizeBytes, mtime, ctime]));
    if (mode >> 12 === 4) fileSystem.readdir(ino, 2, (name, child) => !!cache.set(`${ino}/${name}`, child.ino));
  }
  return cache;
}

export class Follower {
  running = null;
  /** How many files it has read. */
  reads = 0;
  #position = 0;
  #cache;
  #told = new Set();
  #homeAtKill = null;
  #stepsToKill = 0;
  /** The writer's home and master key when it last met the volume. */
  #met;

  constructor(run) {
    this.run = run;
    this.home = join(run.folder, 'follower');
  }

  /** Between two of the writer's operations. Its jobs in the background go on. */
  async act() {
    const { random } = this.run;
    if (!this.running || random.chance(0.4)) return;
    await this.#surviving(async () => {
      if (random.chance(0.6)) await this.running.fileSystem.freshen();
      await this.#readOne();
    });
  }

  /** With every store mended and all synced, it must be where the writer is, or have a reason that it names. */
  async settle() {
    const { run } = this;
    if (this.running) {
      await this.#surviving(async () => {
        await this.running.volume.parts.context.pool.probeAll();
        await run.clock.sleep(SEEN_WITHIN_MS);
        await this.running.fileSystem.freshen();
      });
    }
    if (run.running.dead) return;
    // A change of k ends with a new master key, which may have come during that wait.
    const { stamp } = run.running.volume.parts.context.keyList.settings.require('identity');
    const isExcused = this.#met?.stamp !== stamp || this.#met.home !== run.home;
    if (!this.running || (isExcused && this.running.volume.parts.follower.obstacle) || (await this.#isCutOff()))
      await this.#startAnew(stamp);
    if (!this.running || run.running.dead) return;
    this.#stepsToKill = Number.POSITIVE_INFINITY;
    assert.deepEqual(actualListing(this.running), expectedListing(run.history.current), 'the follower is behind');
    await this.#checkTold();
    if (run.random.chance(0.3)) await this.#checkScrub();
    else await checkContents(this.running, run.history.current);
    this.#armKill();
  }

  /** It may have seen a state that the next writer does not go on from, and the model forgets that. */
  async noteRestart() {
    if (this.running && this.#met.home !== this.run.home && this.#find().length === 0) await this.stop();
  }

  async stop() {
    const { running } = this;
    this.running = null;
    await running?.stop();
    const fault = running?.messages.find((message) => message.includes('\n    at '));
    assert.equal(fault, undefined, `the follower threw ${fault}`);
  }

  /** The writer may have replaced every store that it knows between two looks. Its status must then say so. */
  async #isCutOff() {
    const storesOf = ({ volume }) => volume.parts.context.pool.stores;
    if ([...storesOf(this.running).keys()].some((id) => storesOf(this.run.running).has(id))) return false;
    this.#stepsToKill = Number.POSITIVE_INFINITY;
    assert.notEqual((await this.running.drive.status()).health, 'safe');
    return true;
  }

  /** The places in the history of the state that it shows. Restoring a snapshot can bring one back. */
  #find() {
    const listing = actualListing(this.running).join('\n');
    return this.run.history.since(0).flatMap((state, at) => (expectedListing(state).join('\n') === listing ? at : []));
  }

  /** It shows a state that the volume has been in, and never goes back. */
  #identify() {
    const positions = this.#find();
    assert.ok(positions.length > 0, 'the follower shows a state that the volume never had');
    assert.ok(positions.at(-1) >= this.#position, `the follower went back from ${this.#position} to ${positions}`);
    this.#position = positions.find((position) => position >= this.#position);
    return this.run.history.since(this.#position)[0];
  }

  async #readOne() {
    const { run, running } = this;
    const file = run.random.pick([...entriesOf(this.#identify())].filter(isFile));
    if (!file) return;
    const wasTroubled = run.faults.troubled.size > 0;
    running.volume.parts.cache.drop();
    const error = await checkRange(running.fileSystem, file, 0, file.content.length + 1).catch((failure) => failure);
    this.reads += error ? 0 : 1;
    if (!error || running.dead) return;
    // The read has made it catch up, and the file may have changed with that.
    const now = [...entriesOf(this.#identify())].find(({ path }) => path === file.path);
    if (now?.times !== file.times) return;
    const { follower, context } = running.volume.parts;
    const isExcused =
      wasTroubled || run.faults.troubled.size > 0 || context.pool.troubled().length > 0 || follower.obstacle;
    if (!isExcused || !['EIO', 'ESTALE'].includes(error.code)) throw error;
  }

  async #checkTold() {
    await this.running.volume.parts.follower.mirror.told;
    const [before, now] = [this.#cache, cacheOf(this.running)];
    for (const key of new Set([...before.keys(), ...now.keys()]))
      assert.ok(before.get(key) === now.get(key) || this.#told.has(key), `the follower has not told of ${key}`);
    this.#cache = now;
    this.#told.clear();
  }

  async #checkScrub() {
    const { lost, outdated, problem } = await this.running.drive.scrub({});
    if (!this.run.running.dead) assert.deepEqual({ lost, outdated }, { lost: [], outdated: false }, problem);
  }

  async #startAnew(stamp) {
    const { run } = this;
    await this.stop();
    rmSync(this.home, { recursive: true, force: true });
    const members = run.stores.filter(({ label }) => label);
    await withEitherPassphrase(run.passphrases, (passphrase) => this.#spawn().recover(passphrase, members));
    [this.#met, this.#position] = [{ stamp, home: run.home }, 0];
    await this.#open();
  }

  #spawn() {
    const { clock, random, stores } = this.run;
    return new VirtualProcess({ clock, random, stores, home: this.home });
  }

  async #open() {
    const { run } = this;
    const running = this.#spawn();
    this.#stepsToKill = Number.POSITIVE_INFINITY;
    running.onStep = (name) => {
      if (WRITES.includes(name)) run.failure ??= new Error(`the follower has made a request to ${name}`);
      if (--this.#stepsToKill < 0) this.#homeAtKill = running.die(false);
    };
    const options = { ...run.options, access: 'read' };
    await withEitherPassphrase(run.passphrases, (one) => running.open(one, options));
    running.fileSystem.watch({
      entryChanged: (parent, name) => this.#told.add(`${parent}/${name}`),
      inodeChanged: (ino) => this.#told.add(`${ino}`),
    });
    [this.running, this.#cache] = [running, cacheOf(running)];
    this.#armKill();
  }

  #armKill() {
    this.#stepsToKill = this.run.random.below(1500);
  }

  /** Opening may rightly be refused while stores are in trouble or the key changes. The next settling makes up for it. */
  async #surviving(work) {
    await work().catch((error) => this.running.dead || Promise.reject(error));
    if (!this.running.dead) return;
    this.run.note('FOLLOWER KILLED');
    await this.stop();
    restoreHome(this.home, this.#homeAtKill);
    await this.#open().catch((error) => {
      if (!['wrong-passphrase', 'offline', 'unreadable'].includes(error.kind)) throw error;
    });
    assert.doesNotMatch(this.running?.messages.join() ?? '', /damaged|set aside/);
  }
}
