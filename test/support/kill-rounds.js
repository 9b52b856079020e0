import assert from 'node:assert/strict';
import { randomBytes, randomInt } from 'node:crypto';
import { open, readFile, rename, rm } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from './run-cli.js';

const SIZES = [1, 900, 40_000, 800_000, 3_000_000];
const KEPT_FILES = 30;

async function syncedWrite(path, flags, bytes, offset) {
  const file = await open(path, flags);
  try {
    await file.write(bytes, 0, bytes.length, offset);
    await file.sync();
  } finally {
    await file.close().catch(() => {});
  }
}

/** What was fsynced. A change that was cut short may or may not have happened, byte by byte. */
class Ledger {
  files = new Map();
  changes = 0;
  #names = 0;

  constructor(volume) {
    this.volume = volume;
  }

  async create() {
    const name = `file ${this.#names++}`;
    const bytes = randomBytes(SIZES[randomInt(SIZES.length)]);
    await syncedWrite(this.volume.path(`${name}.part`), 'w', bytes, 0);
    await rename(this.volume.path(`${name}.part`), this.volume.path(name));
    const folder = await open(this.volume.mountPoint);
    await folder.sync().finally(() => folder.close().catch(() => {}));
    this.files.set(name, { synced: bytes, attempted: null });
    this.changes++;
  }

  /** Overwrites, appends or both. */
  async change() {
    if (this.files.size === 0) return this.create();
    const [name, file] = [...this.files][randomInt(this.files.size)];
    if (this.files.size > KEPT_FILES) {
      this.files.delete(name);
      return rm(this.volume.path(name));
    }
    const offset = randomInt(file.synced.length + 1);
    const bytes = randomBytes(SIZES[randomInt(SIZES.length - 1)]);
    file.attempted = Buffer.concat([
      file.synced.subarray(0, offset),
      bytes,
      file.synced.subarray(offset + bytes.length),
    ]);
    await syncedWrite(this.volume.path(name), 'r+', bytes, offset);
    Object.assign(file, { synced: file.attempted, attempted: null });
    this.changes++;
  }

  async verify() {
    for (const [name, { synced, attempted }] of this.files) {
      const found = await readFile(this.volume.path(name));
      const fits = (byte, offset) => byte === synced[offset] || byte === attempted[offset];
      const good = attempted ? found.length >= synced.length && found.every(fits) : found.equals(synced);
      assert.ok(good, `${name} differs: ${synced.length} bytes were fsynced, and it has ${found.length}`);
      this.files.set(name, { synced: found, attempted: null });
    }
  }
}

/** Kills the daemon of a mounted volume under load, mounts again and checks. Returns how many changes were fsynced. */
export async function killRounds(volume, rounds) {
  const ledger = new Ledger(volume);
  for (let round = 0; round < rounds; round++) {
    const before = ledger.changes;
    let killed = false;
    let failure;
    const repeat = async (step) => {
      try {
        while (!killed) await step();
      } catch (error) {
        if (!killed) failure = error;
      }
    };
    const load = Promise.all([
      repeat(() => ledger.create()),
      repeat(() => ledger.change()),
      repeat(() => volume.ok('rekey', '--pending')),
      repeat(() => volume.ok('sync')),
    ]);
    await eventually('some changes are fsynced', () => failure || ledger.changes > before + 3);
    await sleep(randomInt(1000));
    const pid = await volume.daemonPid();
    killed = true;
    process.kill(pid, 'SIGKILL');
    await load;
    assert.ifError(failure);
    await volume.mount();
    await ledger.verify();
  }
  await volume.unmount();
  await volume.ok('scrub');
  return ledger.changes;
}
