import { existsSync, mkdirSync, mkdtempSync, readFileSync, realpathSync, renameSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { detach, listMounts } from '../../dist/mount/mount-table.js';
import { greetingOf } from '../../dist/src/cli/control/client.js';
import { forgetMount } from '../../dist/src/cli/mounts/mount-records.js';
import { BIN, eventually, expectStatus, runCli, shell, start } from './run-cli.js';
import { AS_ROOT } from './small-disk.js';

export const PASSPHRASE = 'correct horse caf\u00e9';
export const QUICK_KDF = ['--kdf-memory', '8K', '--kdf-passes', '1'];

/** An orphan that has ended may stay a zombie, where nobody reaps it. */
export function isRunning(pid) {
  try {
    const status = readFileSync(`/proc/${pid}/status`, 'utf8');
    return !/^State:\s+Z/m.test(status) || !/^Threads:\s+1$/m.test(status);
  } catch {
    return false;
  }
}

/** A volume in a temporary folder, worked through the command line as a user would. */
class CliVolume {
  #homes;

  constructor(root, name, homes, stores, env) {
    this.root = root;
    this.home = join(root, `${name} home`);
    this.mountPoint = join(root, `${name} drive`);
    this.passphraseFile = join(root, 'passphrase');
    this.stores = stores;
    this.env = { SCARFS_HOME: this.home, SCARFS_PASSPHRASE_FILE: this.passphraseFile, ...env };
    this.#homes = homes;
    homes.push(this.home);
    mkdirSync(this.mountPoint);
  }

  /** Another machine: a home, not yet made, and a mount point of its own for the same stores. */
  elsewhere(name) {
    const { SCARFS_HOME: _, ...env } = this.env;
    return new CliVolume(this.root, name, this.#homes, this.stores, env);
  }

  /** A path under the mount point. */
  path(...names) {
    return join(this.mountPoint, ...names);
  }

  /** Resolves to `{status, stdout, stderr}`, whatever the status. */
  run(...args) {
    return runCli(args, { env: this.env, cwd: this.root, timeoutMs: this.timeoutMs });
  }

  /** For a command that is to be watched or interrupted. */
  start(...args) {
    return start(process.execPath, [BIN, ...args], { env: this.env, cwd: this.root, timeoutMs: this.timeoutMs });
  }

  /** The command must exit 0. */
  async ok(...args) {
    return expectStatus(await this.run(...args));
  }

  /** Adds --json. The command may exit 3 or 4, as long as it reports. */
  async json(...args) {
    const result = await this.run(...args, '--json');
    if (result.stdout === '') expectStatus(result);
    return JSON.parse(result.stdout);
  }

  async init(...args) {
    this.recoveryKey = (await this.json('init', ...QUICK_KDF, ...args, ...this.stores)).recoveryKey;
  }

  mount(...args) {
    return this.ok('mount', this.mountPoint, ...args);
  }

  async unmount(status = 0) {
    return expectStatus(await this.run('unmount', this.mountPoint), status);
  }

  isMounted() {
    return listMounts().some((entry) => entry.mountPoint === this.mountPoint);
  }

  /** Undefined if there is no daemon. */
  async daemonPid() {
    return (await greetingOf(this.home))?.pid;
  }

  /** Signals the daemon and waits for its end. SIGKILL leaves a dead mount point. */
  async kill(signal = 'SIGKILL') {
    const pid = await this.daemonPid();
    process.kill(pid, signal);
    await eventually('the daemon has ended', () => !isRunning(pid));
  }

  /** Makes the stores with these indexes vanish. Returns a function that brings them back. */
  unplug(...indexes) {
    const folders = indexes.map((index) => this.stores[index]);
    for (const folder of folders) renameSync(folder, `${folder}.away`);
    return () => {
      for (const folder of folders) renameSync(`${folder}.away`, folder);
    };
  }

  /** Ends the daemons of every home, unmounts all under the temporary folder and removes it. */
  async destroy() {
    for (const home of this.#homes) {
      const pid = existsSync(home) ? (await greetingOf(home).catch(() => null))?.pid : undefined;
      if (pid === undefined || !isRunning(pid)) continue;
      process.kill(pid, 'SIGKILL');
      await eventually('the daemon has ended', () => !isRunning(pid));
    }
    for (const { mountPoint, type } of listMounts().reverse()) {
      if (!mountPoint.startsWith(`${this.root}/`)) continue;
      await (type.startsWith('fuse') ? detach(mountPoint, true) : shell(`${AS_ROOT}umount -l "$1"`, mountPoint));
      await forgetMount(mountPoint);
    }
    await shell('chmod -R u+rwX "$1"; rm -rf "$1"', this.root);
  }
}

/**
 * Folders and a passphrase file, but no volume yet. `t` is a test context, or `{ after }` for a whole
 * file. `stores` is a number of folders, or a function from the temporary folder to addresses. The
 * paths hold spaces and an accent on purpose.
 */
export function prepareVolume(t, { stores = 5, env } = {}) {
  const root = realpathSync(mkdtempSync(join(tmpdir(), 'scarfs-')));
  const addresses =
    typeof stores === 'function'
      ? stores(root)
      : Array.from({ length: stores }, (_, index) => join(root, `st\u00f6re ${index}`));
  const volume = new CliVolume(root, 'first', [], addresses, { XDG_STATE_HOME: join(root, 'state'), ...env });
  writeFileSync(volume.passphraseFile, `${PASSPHRASE}\n`);
  t.after(() => volume.destroy());
  return volume;
}

/** `init` holds further arguments of that command. */
export async function makeVolume(t, { init = [], ...options } = {}) {
  const volume = prepareVolume(t, options);
  await volume.init(...init);
  return volume;
}

/** `mount` holds further arguments of that command. */
export async function mountVolume(t, { mount = [], ...options } = {}) {
  const volume = await makeVolume(t, options);
  await volume.mount(...mount);
  return volume;
}
