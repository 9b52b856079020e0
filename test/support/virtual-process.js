import { createHash } from 'node:crypto';
import { once } from 'node:events';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { createDrive, driveOver, recoverDrive } from '../../dist/src/volume/drive.js';
import { openVolume } from '../../dist/src/volume/open.js';
import './one-thread.js';

// Argon2 yields through this if it is there, and otherwise through a real timer whenever the machine is slow.
globalThis.scheduler = { yield: async () => undefined };

export const UNIT_BYTES = 4096;
/** Too little for the volume to keep ballast, which would only slow the copying of homes. */
const HOME_FREE_BYTES = 12 * 1024 * 1024;

/** In memory if possible, since SQLite syncs for real. */
const SCRATCH = join(existsSync('/dev/shm') ? '/dev/shm' : tmpdir(), 'scarfs-virtual-');

export const scratchFolder = () => mkdtempSync(SCRATCH);

/**
 * A folder with the same path at every run: paths go into the key-list, and so change what it compresses to. Waits for
 * any other process that has it.
 */
export async function fixedFolder(name) {
  const folder = `${SCRATCH}${process.getuid()}-${createHash('sha256').update(name).digest('hex').slice(0, 10)}`;
  const lock = createServer().unref();
  while (
    await once(lock.listen(`\0${folder}`), 'listening').then(
      () => false,
      (error) => error.code === 'EADDRINUSE' || Promise.reject(error),
    )
  )
    await sleep(100);
  const clear = () => rmSync(folder, { recursive: true, force: true });
  clear();
  mkdirSync(folder, { mode: 0o700 });
  return {
    folder,
    release() {
      clear();
      lock.close();
    },
  };
}

/** The files of a home, by relative path. */
export function copyHome(home) {
  const paths = readdirSync(home, { recursive: true }).filter((path) => statSync(join(home, path)).isFile());
  return new Map(paths.sort().map((path) => [path, readFileSync(join(home, path))]));
}

export function restoreHome(home, files) {
  rmSync(home, { recursive: true, force: true });
  for (const [path, bytes] of files) {
    mkdirSync(dirname(join(home, path)), { recursive: true });
    writeFileSync(join(home, path), bytes);
  }
}

/** A journal file's inode, and its size without the zeros that later frames will overwrite. */
function framesOf(path) {
  const bytes = readFileSync(path);
  let size = 0;
  while (size + 4 <= bytes.length && bytes.readUInt32BE(size) > 0) size += 4 + bytes.readUInt32BE(size);
  return { ino: statSync(path).ino, size: Math.min(size, bytes.length) };
}

/** One run of scarfs on a virtual clock, over `FaultyStore`s. It can die at any step, even inside synchronous code. */
export class VirtualProcess {
  dead = false;
  homeFreeBytes = HOME_FREE_BYTES;
  /** How far its wall clock is off. */
  clockErrorMs = 0;
  messages = [];
  /** Called before each request to a store, sync of the journal and use of chance. */
  onStep = () => undefined;
  /** By inode, for the files of the journal. */
  #syncedBytes = new Map();
  #unlock = null;
  #stopped = false;

  constructor({ clock, random, stores, home }) {
    Object.assign(this, { clock, random, stores, home });
    const journal = join(home, 'journal');
    for (const name of existsSync(journal) ? readdirSync(journal) : []) this.#noteSynced(framesOf(join(journal, name)));
    this.environment = {
      home,
      world: this.#world(),
      log: (message) => this.dead || this.messages.push(message),
      openStore: ({ address }) => stores.find((store) => store.address === address).connect(this),
    };
  }

  step(name, subject = '') {
    if (!this.dead) this.onStep(name, subject);
  }

  create(options) {
    const stores = this.stores.map(({ address }) => ({ address }));
    const small = { unitSizeBytes: UNIT_BYTES, kdfCost: { memoryKiB: 8, passes: 1 } };
    return createDrive({ ...this.environment, stores, ...small, ...options });
  }

  recover(passphrase, stores = this.stores, options = {}) {
    return recoverDrive({
      ...this.environment,
      ...options,
      secret: { passphrase },
      stores: stores.map(({ address }) => ({ address })),
    });
  }

  async open(passphrase, options = {}) {
    const { volume, unlock } = await openVolume({ ...this.environment, secret: { passphrase }, ...options });
    this.#unlock = unlock;
    this.volume = volume;
    this.drive = driveOver(volume, unlock);
    this.fileSystem = this.drive.fileSystem;
    return this;
  }

  /** Nothing it does from now on counts. Returns the home as it is left, for `restoreHome` after `stop`. */
  die(powerCut) {
    this.dead = true;
    const files = copyHome(this.home);
    if (!powerCut) return files;
    for (const [path, bytes] of files) {
      if (!path.startsWith('journal/')) continue;
      const syncedBytes = this.#syncedBytes.get(statSync(join(this.home, path)).ino) ?? 0;
      const keptBytes = syncedBytes + this.random.below(framesOf(join(this.home, path)).size - syncedBytes + 1);
      files.set(path, this.random.chance(0.5) ? bytes.subarray(0, keptBytes) : bytes.fill(0, keptBytes));
    }
    for (const store of this.stores) store.cutPower();
    return files;
  }

  /** Lets go of the home without writing anything more. */
  async stop() {
    this.dead = true;
    await this.volume?.abandon();
    this.#unlock?.();
    this.#stopped = true;
  }

  #noteSynced({ ino, size }) {
    this.#syncedBytes.set(ino, Math.max(size, this.#syncedBytes.get(ino) ?? 0));
  }

  #world() {
    const { clock, random } = this;
    return {
      machine: 'virtual',
      nowMs: () => clock.nowMs + this.clockErrorMs,
      steadyMs: () => clock.nowMs,
      after: (delayMs, action) => clock.after(delayMs, () => this.#stopped || action()),
      pause: () => clock.sleep(random.below(2)),
      randomBytes: (count) => {
        this.step('random');
        return random.bytes(count);
      },
      syncFile: async (descriptor) => {
        const before = framesOf(`/proc/self/fd/${descriptor}`);
        await clock.sleep(random.below(8));
        this.step('syncFile');
        this.#noteSynced(before);
      },
      syncFileNow: (descriptor) => {
        this.step('syncFile');
        this.#noteSynced(framesOf(`/proc/self/fd/${descriptor}`));
        this.step('syncedFile');
      },
      freeBytes: () => this.homeFreeBytes,
    };
  }
}
