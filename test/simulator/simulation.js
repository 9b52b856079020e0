/** One seed: random operations on the real volume code, faults in its stores, and crashes. */
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { plainCodec } from '../../dist/src/codec/plain.js';
import { codec } from '../../dist/src/codec/select.js';
import { resolvePath } from '../../dist/src/files/paths.js';
import { GUARDS } from '../../dist/src/guards/settings.js';
import { Contents } from '../support/contents.js';
import { FaultyStore } from '../support/faulty-store.js';
import { SeededRandom, seedLibraries } from '../support/seeded-random.js';
import { VirtualClock } from '../support/virtual-clock.js';
import { fixedFolder, restoreHome, VirtualProcess } from '../support/virtual-process.js';
import {
  checkContents,
  checkRecovery,
  checkRestart,
  checkSync,
  pruneStrayPins,
  withEitherPassphrase,
} from './checks.js';
import { Faults, mend } from './faults.js';
import { FILE_OPERATIONS } from './file-operations.js';
import { Follower } from './follower.js';
import { MISHAPS } from './mishaps.js';
import { copyState, firstState, History, timesOf } from './model.js';
import { VOLUME_OPERATIONS } from './volume-operations.js';

/** k, n and the number of stores. */
const POOLS = ['1 1 1', '1 2 2', '1 3 3', '2 2 3', '2 3 3', '2 3 4', '2 4 4', '2 4 5', '3 5 5', '3 5 6', '2 5 5'];
const OPERATIONS = [...FILE_OPERATIONS, ...VOLUME_OPERATIONS];
/** The seeds that the test suite runs are half as long as the others. */
export const SHORT_SEEDS = 200;
const FOLLOWER_EVERY_SEEDS = 5;
const DURABLE_AFTER_MS = 5000;
/** How much each step brings the next crash nearer. Those that change something count most. */
const STEP_WEIGHTS = { put: 1, flush: 1, delete: 3, syncFile: 3, syncedFile: 3, writeLabel: 5, random: 0.2, get: 0.01 };

class Simulation {
  clock = new VirtualClock();
  history = new History();
  passphrases = ['first'];
  stores = [];
  trace = createHash('sha256');
  counts = { crashes: 0, steps: 0 };
  /** What each key has sealed. A copy of the stores has a future, and so a set, of its own. */
  unitKeys = new Map();
  failure = null;
  keyChangeCutShort = false;
  hasStrayPins = false;
  /** Whether a store has been full since the last settling. */
  mayLackWaitingStripes = false;
  /** The pool and the state at the last settling. Null once the pool or the key has been changed since. */
  settled = null;
  /** Stores that a change did not reach open with one of these, until a sync has succeeded. */
  #replacedPassphrases = [];
  #jobs = [];
  #held = [];
  #stepsToCrash = Number.POSITIVE_INFINITY;
  #homeAtCrash = null;
  #access = 'write';

  constructor(seed, folder, { onOpen, onNote, mishap }) {
    const random = new SeededRandom(seed);
    Object.assign(this, { random, folder, onOpen, onNote, mishap, home: join(folder, 'home') });
    const [k, n, stores] = random.pick(POOLS).split(' ').map(Number);
    this.coding = { k, n, pack: random.chance(0.7), format: random.chance(0.25) ? 1 : 2 };
    this.contents = new Contents(random);
    this.operations = seed <= SHORT_SEEDS ? 40 : 80;
    this.remote = random.chance(0.25);
    this.hasFaults = random.chance(0.7);
    this.rotates = random.chance(0.3);
    this.options = {
      guards: random.pick([GUARDS.standard, GUARDS.standard, GUARDS.off, GUARDS.paranoid]),
      rekey: random.pick(['access', 'access', 'off', { everyMs: 60_000 }]),
      fsync: random.pick(['journal', 'journal', 'journal', 'pool']),
      journalLimitBytes: random.pick([100_000, 2 ** 28, 2 ** 28]),
    };
    this.follower = seed % FOLLOWER_EVERY_SEEDS === 0 && !mishap ? new Follower(this) : null;
    this.faults = new Faults(random, n - k);
    while (this.stores.length < stores) this.newStore();
  }

  get openOptions() {
    return { ...this.options, access: this.#access };
  }

  async run() {
    this.note(JSON.stringify({ ...this.coding, stores: this.stores.length, remote: this.remote, ...this.options }));
    await this.#spawn(this.stores, this.home).create({ passphrase: this.passphrases[0], ...this.coding });
    await this.start();
    await this.settle();
    this.#armCrash();
    for (let count = 0; count < this.operations; count++) {
      const { name, act } = this.random.weighted(OPERATIONS);
      this.note(name);
      await this.#excusing(async () => act(this));
      await this.clock.sleep(1 + this.random.below(20));
      await this.follower?.act();
      if (count === this.operations - 1 && this.counts.crashes === 0) this.#crash();
      for (let inARow = 1; this.running.dead; inARow++) await this.#afterCrash(inARow);
      if (this.failure) throw this.failure;
    }
    this.#stepsToCrash = Number.POSITIVE_INFINITY;
    await this.settle();
    this.running.volume.parts.cache.drop();
    await checkContents(this.running, this.history.current);
    await this.follower?.stop();
    assert.equal((await this.running.drive.close()).outcome, 'synced');
    this.#checkProcess(this.running);
    if (this.failure) throw this.failure;
  }

  note(text) {
    this.onNote?.(`${this.clock.nowMs % 1e7} ${text.replaceAll(this.folder, '')}`);
  }

  newStore() {
    const { length } = this.stores;
    const store = new FaultyStore(
      this.remote ? `peer://store-${length}` : join(this.folder, `store-${length}`),
      this.clock,
      this.random,
    );
    store.latencyMs = this.random.pick([0, 2, 2, 10, 60]);
    this.stores.push(store);
    return store;
  }

  inoAt(path) {
    return resolvePath(this.running.fileSystem, path).ino;
  }

  /** Opens the volume, and takes the model to the state that it is in. */
  async start(kind = 'restart') {
    const running = this.#spawn(this.stores, this.home);
    this.running = running;
    this.#held = [];
    running.onStep = (name, subject) => this.#step(name, subject);
    await withEitherPassphrase(this.passphrases, (passphrase) => running.open(passphrase, this.openOptions));
    if (running.dead) return;
    this.onOpen?.(running.volume.parts);
    if (this.history.position < 0) this.history.record(firstState(running.fileSystem.getattr(1)), this.clock.nowMs);
    this.history.resume(this.history.identify(running, kind).position);
    await this.follower?.noteRestart();
  }

  /** Runs a check in a process of its own, which leaves no mark on the run. */
  async aside(stores, home, check) {
    const { unitKeys } = this;
    const running = this.#spawn(stores, home);
    this.unitKeys = new Map(unitKeys);
    if (this.onNote) running.onStep = (name, subject) => this.#noteStep(name, subject);
    try {
      await check(running);
      this.#checkProcess(running);
    } finally {
      await running.stop();
      this.unitKeys = unitKeys;
    }
  }

  async changeFiles(act) {
    const state = copyState(this.history.current);
    const { fileSystem } = this.running;
    await act(this, state, fileSystem);
    this.noteFiles(state, fileSystem);
  }

  /** Records a copy of a state that the files have reached. */
  noteFiles(reached, fileSystem = this.running.fileSystem) {
    const state = copyState(reached);
    const inos = [...state.paths.values()];
    state.nodes = new Map(
      inos.map((ino) => [ino, { ...state.nodes.get(ino), times: timesOf(fileSystem.getattr(ino)) }]),
    );
    this.history.record(state, this.running.dead ? Number.POSITIVE_INFINITY : this.clock.nowMs);
  }

  /** An answer counts only if the process lived to give it. */
  promise(kind, position) {
    if (!this.running.dead) this.history.promise(kind, position);
  }

  inBackground(work) {
    this.#jobs.push(this.#excusing(() => work).catch((error) => (this.failure ??= error)));
  }

  async finishJobs() {
    await Promise.all(this.#jobs.splice(0));
    this.releaseAll();
  }

  holdOpen(ino) {
    this.running.fileSystem.open(ino, false);
    this.#held.push(ino);
  }

  releaseAll() {
    for (const ino of this.#held.splice(0)) this.running.fileSystem.release(ino);
  }

  /** Mends every store and syncs, after which any n - k may be lost again. */
  async settle() {
    await this.finishJobs();
    const { running, faults } = this;
    if (this.hasStrayPins) await pruneStrayPins(running, faults.hasLiars);
    await checkSync(running, faults.hasLiars);
    if (running.dead) return;
    this.keyChangeCutShort = this.hasStrayPins = false;
    this.passphrases = this.passphrases.filter((one) => !this.#replacedPassphrases.includes(one));
    const { k, n, recoding } = running.volume.parts.context.coding;
    faults.forgive(recoding ? faults.tolerance : n - k);
    this.promise('recovery', this.history.position);
    this.promise('survival', this.history.position);
    this.mayLackWaitingStripes = false;
    const members = [...running.volume.parts.context.pool.stores.values()];
    const isReshaping = recoding || members.some(({ entry }) => entry.leaving);
    this.settled = isReshaping
      ? null
      : { k, n, state: this.history.current, addresses: members.map(({ name }) => name) };
    await this.follower?.settle();
  }

  #spawn(stores, home) {
    return new VirtualProcess({ clock: this.clock, random: this.random, stores, home });
  }

  #noteStep(name, subject) {
    if (STEP_WEIGHTS[name] >= 1) this.note(`    ${name} ${subject.replace(/(\w{8})\w{56}/g, '$1')}`);
  }

  #step(name, subject) {
    this.trace.update(`${this.clock.nowMs} ${name} ${subject}`);
    this.counts.steps++;
    if (this.onNote) this.#noteStep(name, subject);
    this.#stepsToCrash -= STEP_WEIGHTS[name] ?? 0;
    if (this.#stepsToCrash < 0) this.#crash();
  }

  #armCrash() {
    this.#stepsToCrash = this.random.below(this.random.pick([15, 100, 250, 500, 500, 900]) * this.stores.length);
  }

  #crash() {
    const powerCut = this.random.chance(0.6);
    this.note(powerCut ? 'POWER CUT' : 'KILL');
    this.history.promiseAllBefore('restart', this.clock.nowMs - DURABLE_AFTER_MS);
    // What this crash loses does not become durable by growing old.
    this.history.forgetTimes();
    this.keyChangeCutShort ||= this.running.volume?.parts.context.keyList.settings.get('retiredTrails')?.length > 0;
    this.#homeAtCrash = this.running.die(powerCut);
    this.counts.crashes++;
  }

  async #afterCrash(inARow) {
    await this.finishJobs();
    await this.running.stop();
    this.#checkProcess(this.running);
    this.note('CHECK RECOVERY');
    await checkRecovery(this);
    this.note('CHECK RESTART');
    await checkRestart(this, this.#homeAtCrash);
    const { name, act } = MISHAPS.find((one) => one.name === this.mishap) ?? this.random.weighted(MISHAPS);
    this.note(`MISHAP ${name}`);
    await act(this, this.#homeAtCrash);
    this.#armCrash();
    // An opening may take more steps than any crash waits for.
    this.#stepsToCrash *= 2 ** Math.max(0, inARow - 8);
    restoreHome(this.home, this.#homeAtCrash);
    const losesMachine = this.random.chance(0.2) && !this.mayLackWaitingStripes;
    this.note(losesMachine ? 'NEW MACHINE' : 'RESTART');
    if (losesMachine) await this.#replaceMachine();
    await this.#excusing(() => this.start());
  }

  async #replaceMachine() {
    for (const store of this.stores) mend(store);
    rmSync(this.home, { recursive: true });
    this.home += '+';
    this.hasStrayPins = this.keyChangeCutShort;
    this.#access = 'take-over';
    const running = this.#spawn(this.stores, this.home);
    const inForce = await withEitherPassphrase(this.passphrases, (passphrase) => running.recover(passphrase));
    this.passphrases = this.passphrases.slice(this.passphrases.indexOf(inForce));
    this.#replacedPassphrases = this.passphrases.slice(1);
    this.history.oldest.restart = this.history.oldest.recovery;
  }

  /** A refusal is fine while stores are in trouble, and a dead process has no say. */
  async #excusing(work) {
    const { faults } = this;
    const wasTroubled = faults.troubled.size > 0;
    try {
      await work();
    } catch (error) {
      const isRefusal =
        ['offline', 'full', 'failed', 'unreadable'].includes(error.kind) || ['EIO', 'ENOSPC'].includes(error.code);
      this.note(`  ${error.message}`);
      if (!this.running.dead && !(isRefusal && (wasTroubled || faults.troubled.size > 0))) throw error;
    }
  }

  #checkProcess({ messages, stores }) {
    const fault = messages.find((message) => message.includes('\n    at '));
    assert.equal(fault, undefined, `work in the background threw ${fault}`);
    for (const { overwritten, address } of stores)
      assert.ok(!overwritten[0], `${overwritten} was overwritten on ${address}`);
  }
}

/**
 * Returns a digest of every step taken, or throws an error that names the seed. One run at a time.
 * `onOpen` sees each volume that the run goes on with, `onNote` gets a running commentary, and `mishap` names the only one to draw.
 */
export async function simulate(seed, hooks = {}) {
  const { folder, release } = await fixedFolder(`seed ${seed}`);
  const simulation = new Simulation(seed, folder, hooks);
  const fail = (error) => (simulation.failure ??= error);
  const unseed = seedLibraries(`libraries ${seed}`);
  process.on('unhandledRejection', fail);
  codec.encode = (geometry, plain, unitKeys, units) => {
    const digest = createHash('sha1').update(plain).digest('hex');
    for (const key of unitKeys.map((one) => one.toString('hex'))) {
      if ((simulation.unitKeys.get(key) ?? digest) !== digest) fail(new Error('a key has sealed two payloads'));
      simulation.unitKeys.set(key, digest);
    }
    return plainCodec.encode(geometry, plain, unitKeys, units);
  };
  try {
    await simulation.clock.run(() => simulation.run());
    return {
      digest: simulation.trace.digest('hex'),
      ...simulation.counts,
      followerReads: simulation.follower?.reads ?? 0,
    };
  } catch (cause) {
    throw new Error(`Seed ${seed} fails: ${cause.message}\nRepeat it with: scripts/simulate --seed ${seed}`, { cause });
  } finally {
    await simulation.clock.run(() => Promise.all([simulation.running?.stop(), simulation.follower?.running?.stop()]));
    codec.encode = plainCodec.encode;
    process.off('unhandledRejection', fail);
    unseed();
    release();
  }
}
